"""The public verbs. They join the layers below, and compute nothing."""
