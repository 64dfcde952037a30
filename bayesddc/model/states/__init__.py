"""States: their grids, their laws of motion, and those that the data lack."""
