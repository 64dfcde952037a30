"""Goods that buyers wait for (Melnikov, 2001; Gowrisankaran and Rysman, 2009)."""
