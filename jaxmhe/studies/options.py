"""The settings of one study."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from jaxmhe.arguments.checks import Numbers
from jaxmhe.estimators.base import Estimator
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.models.protocol import Model
from jaxmhe.models.samplers import Sampler
from jaxmhe.models.simulation import Run

AnyEstimator = Estimator | Callable[[Array, Array], Estimate | ArrayLike]
PlantFunction = Callable[[PRNGKeyArray], tuple[Run, ArrayLike | None]]
Controller = Callable[[Int[Array, ""], Estimate], ArrayLike]
Metric = Callable[[Run, Estimate], ArrayLike]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """The arguments of `monte_carlo` that can differ between the cells of a grid, as the user gave them."""

    runs: int
    steps: int | None = None
    seed: int = 0
    u: Numbers | None = None
    changes: Mapping[int, Model] | None = None
    controller: Controller | None = None
    outliers: Mapping[int, float] | None = None
    x0: Numbers | None = None
    x0_covariance: Numbers | None = None
    gap_rate: float = 0.0
    spike_rate: float = 0.0
    jump_rate: float = 0.0
    fault_scale: float | None = None
    noise: Sampler | None = None
    metrics: Mapping[str, Metric] | None = None
    reference: str | None = None
    pairs: Sequence[tuple[str, str]] | None = None
    outputs_only: bool = False
    timed: bool = False
    block_size: int | None = None
