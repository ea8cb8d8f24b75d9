"""What jaxmhe stores: models, estimator states and study checkpoints."""
