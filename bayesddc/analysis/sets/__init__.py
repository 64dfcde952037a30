"""Identified sets, their extremes, and credible regions for them."""
