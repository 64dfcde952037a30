"""Solving with each state's law applied along its own axis, with no joint transition matrix."""
