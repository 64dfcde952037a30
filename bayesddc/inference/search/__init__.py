"""The search for maxima within the admissible set, and the curvature at a maximum."""
