"""From a model's primitives to choice probabilities, values and their derivatives."""
