"""The tracking test of Duran-Martin et al. (2024), and a plant whose jumps show only gradually."""
