"""The samplers, and the coordinates in which they work."""
