"""Nonlinear plants: simulated ones from the literature, and measured records."""
