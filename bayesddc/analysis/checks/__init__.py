"""Checks on a posterior: its priors, its predictions, its rivals and its calibration."""
