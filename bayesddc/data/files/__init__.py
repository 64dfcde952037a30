"""Files as their owners saved them, each made into a ``Table``."""
