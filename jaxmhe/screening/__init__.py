"""What can be told about a log without a model: its habits, and the readings that those cannot explain.

A gap is NaN. Nothing here imports JAX, so the command can screen a log before it pays for that import.
"""
