"""What saved states and study checkpoints have in common."""
