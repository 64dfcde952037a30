"""What the data identify: the reduced form, its rank, and the verdicts that follow."""
