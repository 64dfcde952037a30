"""Panels drawn from a model."""
