"""`fit_parameters`: the physical constants and the noise of a nonlinear model."""
