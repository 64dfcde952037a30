"""Optimal behaviour at given parameters, and its averages over a population."""
