"""Estimation by forward simulation, for models too large to solve."""
