"""Moving-horizon estimation for ARMAX and state-space processes with Student-t noise.

The names below are the public interface. Each is imported at its first use, so that the command starts without JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxmhe import convert as convert
    from jaxmhe import plot as plot
    from jaxmhe import theory as theory
    from jaxmhe.armax.cost import window_cost as window_cost
    from jaxmhe.armax.exact import ExactMHE as ExactMHE
    from jaxmhe.armax.fault_tolerant import FaultTolerantFilter as FaultTolerantFilter
    from jaxmhe.armax.influence import InfluenceMHE as InfluenceMHE
    from jaxmhe.armax.influence import LeastSquaresMHE as LeastSquaresMHE
    from jaxmhe.armax.observer import observer_residuals as observer_residuals
    from jaxmhe.baselines.kalman import KalmanFilter as KalmanFilter
    from jaxmhe.baselines.particle import ParticleFilter as ParticleFilter
    from jaxmhe.baselines.unscented import UnscentedKalmanFilter as UnscentedKalmanFilter
    from jaxmhe.cleaning.export import CleanedTable as CleanedTable
    from jaxmhe.cleaning.interface import clean as clean
    from jaxmhe.cleaning.result import Cleaned as Cleaned
    from jaxmhe.deployment.interface import export as export
    from jaxmhe.estimators.base import Estimator as Estimator
    from jaxmhe.estimators.estimate import Estimate as Estimate
    from jaxmhe.estimators.estimate import EstimateWithCovariance as EstimateWithCovariance
    from jaxmhe.estimators.estimate import ExactEstimate as ExactEstimate
    from jaxmhe.estimators.estimate import FaultEstimate as FaultEstimate
    from jaxmhe.estimators.estimate import StateSpaceEstimate as StateSpaceEstimate
    from jaxmhe.estimators.live import State as State
    from jaxmhe.estimators.sample import Sample as Sample
    from jaxmhe.forecasting.forecast import Forecast as Forecast
    from jaxmhe.forecasting.forecast import forecast as forecast
    from jaxmhe.learning.constants.fitting import fit_parameters as fit_parameters
    from jaxmhe.learning.faults import fit_faults as fit_faults
    from jaxmhe.learning.fitting import fit as fit
    from jaxmhe.learning.fitting import fit_noise as fit_noise
    from jaxmhe.learning.likelihood import log_likelihood as log_likelihood
    from jaxmhe.learning.result import Fit as Fit
    from jaxmhe.learning.subspace.fitting import fit_state_space as fit_state_space
    from jaxmhe.learning.training import Training as Training
    from jaxmhe.learning.training import train as train
    from jaxmhe.learning.validation import Validation as Validation
    from jaxmhe.learning.validation import validate as validate
    from jaxmhe.models.armax import ARMAX as ARMAX
    from jaxmhe.models.multivariate import MultivariateT as MultivariateT
    from jaxmhe.models.noise import Gaussian as Gaussian
    from jaxmhe.models.noise import StudentT as StudentT
    from jaxmhe.models.nonlinear import NonlinearStateSpace as NonlinearStateSpace
    from jaxmhe.models.samplers import ContaminatedGaussian as ContaminatedGaussian
    from jaxmhe.models.samplers import Resampled as Resampled
    from jaxmhe.models.season import Season as Season
    from jaxmhe.models.simulation import Run as Run
    from jaxmhe.models.simulation import simulate as simulate
    from jaxmhe.models.state_space import StateSpace as StateSpace
    from jaxmhe.storage.models import load as load
    from jaxmhe.storage.models import load_estimator as load_estimator
    from jaxmhe.storage.models import save as save
    from jaxmhe.storage.states import load_state as load_state
    from jaxmhe.storage.states import save_state as save_state
    from jaxmhe.storage.trained import load_trained as load_trained
    from jaxmhe.storage.trained import save_trained as save_trained
    from jaxmhe.studies.cells import Grid as Grid
    from jaxmhe.studies.grid import grid as grid
    from jaxmhe.studies.result import Study as Study
    from jaxmhe.studies.run import monte_carlo as monte_carlo
    from jaxmhe.studies.sweep import Sweep as Sweep
    from jaxmhe.studies.sweep import sweep as sweep
    from jaxmhe.trajectory.mhe import StateSpaceMHE as StateSpaceMHE

_HOMES = {
    "ARMAX": "models.armax",
    "Season": "models.season",
    "Gaussian": "models.noise",
    "StudentT": "models.noise",
    "Run": "models.simulation",
    "simulate": "models.simulation",
    "window_cost": "armax.cost",
    "Estimator": "estimators.base",
    "observer_residuals": "armax.observer",
    "Estimate": "estimators.estimate",
    "EstimateWithCovariance": "estimators.estimate",
    "ExactEstimate": "estimators.estimate",
    "FaultEstimate": "estimators.estimate",
    "Sample": "estimators.sample",
    "State": "estimators.live",
    "InfluenceMHE": "armax.influence",
    "LeastSquaresMHE": "armax.influence",
    "ExactMHE": "armax.exact",
    "KalmanFilter": "baselines.kalman",
    "ParticleFilter": "baselines.particle",
    "FaultTolerantFilter": "armax.fault_tolerant",
    "Forecast": "forecasting.forecast",
    "forecast": "forecasting.forecast",
    "log_likelihood": "learning.likelihood",
    "fit": "learning.fitting",
    "fit_noise": "learning.fitting",
    "fit_state_space": "learning.subspace.fitting",
    "fit_parameters": "learning.constants.fitting",
    "Fit": "learning.result",
    "validate": "learning.validation",
    "Validation": "learning.validation",
    "fit_faults": "learning.faults",
    "Training": "learning.training",
    "train": "learning.training",
    "clean": "cleaning.interface",
    "Cleaned": "cleaning.result",
    "CleanedTable": "cleaning.export",
    "monte_carlo": "studies.run",
    "Study": "studies.result",
    "load": "storage.models",
    "load_estimator": "storage.models",
    "export": "deployment.interface",
    "save": "storage.models",
    "load_state": "storage.states",
    "save_state": "storage.states",
    "ContaminatedGaussian": "models.samplers",
    "Resampled": "models.samplers",
    "sweep": "studies.sweep",
    "Sweep": "studies.sweep",
    "save_trained": "storage.trained",
    "load_trained": "storage.trained",
    "StateSpace": "models.state_space",
    "StateSpaceMHE": "trajectory.mhe",
    "StateSpaceEstimate": "estimators.estimate",
    "NonlinearStateSpace": "models.nonlinear",
    "MultivariateT": "models.multivariate",
    "UnscentedKalmanFilter": "baselines.unscented",
    "grid": "studies.grid",
    "Grid": "studies.cells",
}
_MODULES = ("convert", "plot", "theory")
__version__ = "0.1.0"

if not TYPE_CHECKING:
    __all__ = [*_HOMES, "theory"]

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return import_module(f"jaxmhe.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'jaxmhe' has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"jaxmhe.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*_HOMES, *_MODULES, "__version__"]
