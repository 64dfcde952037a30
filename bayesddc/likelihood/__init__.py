"""A likelihood is a choice model, some blocks of evidence, and a way of pooling them."""
