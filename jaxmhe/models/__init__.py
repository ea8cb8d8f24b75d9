"""The process: its noise, its polynomials, its observer, simulated runs of it, and a user's data from it."""
