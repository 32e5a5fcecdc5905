"""`tagma sweep`: one job run at every point of a grid of settings."""
