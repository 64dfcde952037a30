"""What choice probabilities reveal in closed form, whatever the model says of payoffs."""
