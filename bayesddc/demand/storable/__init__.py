"""Goods that households stock up on (Hendel and Nevo, 2006)."""
