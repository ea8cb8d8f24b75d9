"""Moving-horizon estimation for ARMAX processes with Student-t noise."""
