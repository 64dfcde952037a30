"""One estimator for each method, and the first stages that they share."""
