"""Plots and tables from plain frames, so that any result can draw itself."""
