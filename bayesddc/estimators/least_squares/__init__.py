"""Least squares on value differences, with the discount factor profiled out."""
