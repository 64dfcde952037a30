"""Checks on a posterior: its priors, its predictions, other fits and its calibration."""
