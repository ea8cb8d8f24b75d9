"""Cleaning a whole log: each sample is judged, and each gap filled, from both sides."""
