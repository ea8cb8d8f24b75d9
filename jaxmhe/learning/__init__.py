"""Learning a model, its noise, or an estimator's settings from data."""
