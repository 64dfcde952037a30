"""Expressions: how they are parsed, what their names mean, and the terms that they compile to."""
