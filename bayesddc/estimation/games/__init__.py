"""What only games need: the branches of equilibria, a posterior over them, and NPL's updates."""
