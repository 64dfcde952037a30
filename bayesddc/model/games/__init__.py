"""What only games describe: symmetry among players, and Bertrand profits."""
