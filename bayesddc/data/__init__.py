"""Files to panels to counts."""
