"""`fit_state_space`: a linear model with several outputs, from data alone."""
