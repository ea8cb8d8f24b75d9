"""What is known without simulation: the moments of the closed-form estimators, and a bound on any estimator."""

from jaxmhe.theory.bound import cramer_rao
from jaxmhe.theory.moments import covariance, error_covariance, mean, state_mean

__all__ = ["covariance", "cramer_rao", "error_covariance", "mean", "state_mean"]
