"""Moving-horizon estimation for ARMAX and state-space processes with Student-t noise.

The names below are the public interface. Each is imported at its first use, so that the command starts without JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxmhe import convert as convert
    from jaxmhe import plot as plot
    from jaxmhe import theory as theory
    from jaxmhe.cleaning.result import Cleaned as Cleaned
    from jaxmhe.cleaning.run import clean as clean
    from jaxmhe.estimators.base import Estimator as Estimator
    from jaxmhe.estimators.correcting import observer_residuals as observer_residuals
    from jaxmhe.estimators.estimate import Estimate as Estimate
    from jaxmhe.estimators.estimate import ExactEstimate as ExactEstimate
    from jaxmhe.estimators.estimate import FaultEstimate as FaultEstimate
    from jaxmhe.estimators.estimate import Sample as Sample
    from jaxmhe.estimators.estimate import StateSpaceEstimate as StateSpaceEstimate
    from jaxmhe.estimators.exact import ExactMHE as ExactMHE
    from jaxmhe.estimators.fault_tolerant import FaultTolerantFilter as FaultTolerantFilter
    from jaxmhe.estimators.influence import InfluenceMHE as InfluenceMHE
    from jaxmhe.estimators.influence import LeastSquaresMHE as LeastSquaresMHE
    from jaxmhe.estimators.kalman import KalmanFilter as KalmanFilter
    from jaxmhe.estimators.live import State as State
    from jaxmhe.estimators.particle import ParticleFilter as ParticleFilter
    from jaxmhe.estimators.state_space_mhe import StateSpaceMHE as StateSpaceMHE
    from jaxmhe.files.models import load as load
    from jaxmhe.files.models import save as save
    from jaxmhe.files.states import load_state as load_state
    from jaxmhe.files.states import save_state as save_state
    from jaxmhe.files.trained import load_trained as load_trained
    from jaxmhe.files.trained import save_trained as save_trained
    from jaxmhe.forecasting import Forecast as Forecast
    from jaxmhe.forecasting import forecast as forecast
    from jaxmhe.learning.faults import fit_faults as fit_faults
    from jaxmhe.learning.fitting import fit as fit
    from jaxmhe.learning.fitting import fit_noise as fit_noise
    from jaxmhe.learning.likelihood import log_likelihood as log_likelihood
    from jaxmhe.learning.result import Fit as Fit
    from jaxmhe.learning.training import Training as Training
    from jaxmhe.learning.training import train as train
    from jaxmhe.models.armax import ARMAX as ARMAX
    from jaxmhe.models.noise import Gaussian as Gaussian
    from jaxmhe.models.noise import StudentT as StudentT
    from jaxmhe.models.samplers import ContaminatedGaussian as ContaminatedGaussian
    from jaxmhe.models.samplers import Resampled as Resampled
    from jaxmhe.models.simulation import Run as Run
    from jaxmhe.models.simulation import simulate as simulate
    from jaxmhe.models.state_space import StateSpace as StateSpace
    from jaxmhe.studies.result import Study as Study
    from jaxmhe.studies.run import monte_carlo as monte_carlo
    from jaxmhe.studies.sweep import Sweep as Sweep
    from jaxmhe.studies.sweep import sweep as sweep
    from jaxmhe.window.cost import window_cost as window_cost

_HOMES = {
    "ARMAX": "models.armax",
    "Gaussian": "models.noise",
    "StudentT": "models.noise",
    "Run": "models.simulation",
    "simulate": "models.simulation",
    "window_cost": "window.cost",
    "Estimator": "estimators.base",
    "observer_residuals": "estimators.correcting",
    "Estimate": "estimators.estimate",
    "ExactEstimate": "estimators.estimate",
    "FaultEstimate": "estimators.estimate",
    "Sample": "estimators.estimate",
    "State": "estimators.live",
    "InfluenceMHE": "estimators.influence",
    "LeastSquaresMHE": "estimators.influence",
    "ExactMHE": "estimators.exact",
    "KalmanFilter": "estimators.kalman",
    "ParticleFilter": "estimators.particle",
    "FaultTolerantFilter": "estimators.fault_tolerant",
    "Forecast": "forecasting",
    "forecast": "forecasting",
    "log_likelihood": "learning.likelihood",
    "fit": "learning.fitting",
    "fit_noise": "learning.fitting",
    "Fit": "learning.result",
    "fit_faults": "learning.faults",
    "Training": "learning.training",
    "train": "learning.training",
    "clean": "cleaning.run",
    "Cleaned": "cleaning.result",
    "monte_carlo": "studies.run",
    "Study": "studies.result",
    "load": "files.models",
    "save": "files.models",
    "load_state": "files.states",
    "save_state": "files.states",
    "ContaminatedGaussian": "models.samplers",
    "Resampled": "models.samplers",
    "sweep": "studies.sweep",
    "Sweep": "studies.sweep",
    "save_trained": "files.trained",
    "load_trained": "files.trained",
    "StateSpace": "models.state_space",
    "StateSpaceMHE": "estimators.state_space_mhe",
    "StateSpaceEstimate": "estimators.estimate",
}
_MODULES = ("convert", "plot", "theory")
__version__ = "0.1.0"

if not TYPE_CHECKING:
    __all__ = [*_HOMES, "theory"]

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return import_module(f"jaxmhe.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'jaxmhe' has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"jaxmhe.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*_HOMES, *_MODULES, "__version__"]
