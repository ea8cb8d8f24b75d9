"""`python -m experiments.gpu_plans [word …]`: the A100 plans of typical jobs. It fails if one is over its budget.

With words, only the jobs whose names hold one of them are planned.
"""

import os
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

import jaxmhe
from experiments import a100, models, report
from experiments.nonlinear.plants import REVERSIBLE
from experiments.tracking import plants
from jaxmhe.models.noise import rescaled
from jaxmhe.studies import block
from jaxmhe.studies.options import Options, PlantFunction
from jaxmhe.studies.plan import make_plan

HORIZON = 12
STEPS = 200
MANY_RUNS = 100_000
FEW_RUNS = 1000  # for a gradient


class Job(NamedTuple):
    name: str
    plan: Callable[[], a100.Plan]
    budget: dict[str, float]  #: the most that each of the plan's figures may be


def _model_gradient(estimator: jaxmhe.Estimator, y: jax.Array, u: jax.Array) -> tuple[jax.Array, jaxmhe.ARMAX]:
    def loss(model: jaxmhe.ARMAX) -> jax.Array:
        changed = eqx.tree_at(lambda estimator: estimator.model, estimator, model)
        return (jax.vmap(changed.filter)(y, u).residual ** 2).mean()

    return jax.value_and_grad(loss)(estimator.model)


def _scaled_output_and_std(estimator: jaxmhe.Estimator, y: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
    estimate = jax.vmap(lambda y, u: estimator.filter(y, u, scale=jnp.exp(u)))(y, u)
    return estimate.y, estimate.std


def _scale_gradient(estimator: jaxmhe.Estimator, y: jax.Array, u: jax.Array) -> jax.Array:
    def loss(u: jax.Array) -> jax.Array:
        output, _ = _scaled_output_and_std(estimator, y, u)
        return (output**2).mean()

    return jax.grad(loss)(u)


def _filtered_states(estimator: jaxmhe.Estimator, y: jax.Array) -> jax.Array:
    return jax.vmap(estimator.filter)(y).x


def _smoothed_states(estimator: jaxmhe.StateSpaceMHE, y: jax.Array) -> jax.Array:
    return jax.vmap(estimator.smooth)(y).x


def _likelihood_gradient(estimator: jaxmhe.Estimator, y: jax.Array) -> jaxmhe.Estimator:
    return jax.grad(lambda estimator: jax.vmap(estimator.filter)(y).log_density.mean())(estimator)


def _on_data(
    function: Callable[..., PyTree], estimator: jaxmhe.Estimator, *shape: int, dtype: DTypeLike = jnp.float64
) -> Callable[[], a100.Plan]:
    """Plan `function(estimator, y, u)`. The data are traced, so the plan holds the forms both with gaps and without."""
    series = jax.ShapeDtypeStruct(shape, dtype)
    return partial(a100.plan, function, estimator, series, series)


def _study_block(
    estimators: list[jaxmhe.Estimator], gap_rate: float = 0.0, plant: PlantFunction | None = None, **options: Any
) -> a100.Plan:
    """The plant is the first estimator's model, unless one is given.

    A block has next to no arguments and results. Its least is that of filtering its runs: y, u and each estimate.
    """
    by_name = {str(place): estimator for place, estimator in enumerate(estimators)}
    settings = Options(runs=MANY_RUNS, steps=STEPS, gap_rate=gap_rate, reference="0", **options)
    plan, _ = make_plan(plant or estimators[0].model, by_name, settings)
    mesh = jax.sharding.Mesh([a100.device()], ("runs",))
    size = block.default_block(plan)
    found = a100.plan(lambda plan, first: block.reduce_blocks(plan, first, first, size, 1, mesh), plan, np.uint32(0))
    return found._replace(least=8 * size * STEPS * (2 + len(estimators)))


def armax_jobs() -> Iterator[Job]:
    """Example 1, with N = 12 unless the name says otherwise."""
    model = models.example1()
    influence = jaxmhe.InfluenceMHE(model, HORIZON)
    exact = jaxmhe.ExactMHE(model, HORIZON)
    main_two = {"IF": influence, "exact": exact}
    others = {
        "exact, N = 100": jaxmhe.ExactMHE(model, 100),
        "exact, growing memory": jaxmhe.ExactMHE(model, None),
        "Kalman": jaxmhe.KalmanFilter(model),
        "fault-tolerant": jaxmhe.FaultTolerantFilter(model, 0.02, 0.005, 10),
        "1,000 particles": jaxmhe.ParticleFilter(model, 1000, 1.0, jax.random.key(0)),
    }
    all_seven = main_two | others
    output = models.estimated_output

    plan = _on_data(output, influence, MANY_RUNS, STEPS)
    yield Job("IF, 100,000 runs × 200", plan, {"scratch_gb": 2, "fewest": 300})
    plan = _on_data(output, influence, 10**6)
    yield Job("IF, one series of a million", plan, {"fewest": 1000, "most": 20_000, "open_loops": 0})
    plan = _on_data(output, exact, MANY_RUNS, STEPS)
    yield Job("exact, 100,000 runs × 200", plan, {"scratch_gb": 4, "innermost": 19})
    for name, estimator in others.items():
        yield Job(f"{name}, 100,000 runs × 200", _on_data(output, estimator, MANY_RUNS, STEPS), {"scratch_gb": 4})
    for name, estimator in main_two.items():
        plan = _on_data(output, estimator, MANY_RUNS, STEPS, dtype=jnp.float32)
        yield Job(f"{name} in float32, 100,000 runs × 200", plan, {"scratch_gb": 8})

    sweep = [rescaled(influence, factor) for factor in np.geomspace(0.1, 10, 50)]
    for name, estimators, gap_rate in (
        ("IF", [influence], 0),
        ("exact, 5% gaps", [exact], 0.05),
        ("all seven, 5% gaps", list(all_seven.values()), 0.05),
        ("IF at 50 values of σ", sweep, 0),
    ):
        yield Job(f"study block, {name}", partial(_study_block, estimators, gap_rate), {"scratch_gb": 8})

    for name, estimator in main_two.items():
        plan = _on_data(_scaled_output_and_std, estimator, MANY_RUNS, STEPS)
        yield Job(f"{name} with scale and std, 100,000 runs × 200", plan, {"scratch_gb": 4})
        plan = _on_data(_scale_gradient, estimator, FEW_RUNS, STEPS)
        yield Job(f"gradient in scale, {name}, 1,000 runs × 200", plan, {"scratch_gb": 8})
    for name, estimator in all_seven.items():
        plan = _on_data(_model_gradient, estimator, FEW_RUNS, STEPS)
        yield Job(f"gradient, {name}, 1,000 runs × 200", plan, {"scratch_gb": 8})


def plant_jobs() -> Iterator[Job]:
    """Studies of other plants than one fixed model. A grid's cell is one of these, or of those above."""
    model = models.example1()
    three = [jaxmhe.InfluenceMHE(model, HORIZON), jaxmhe.ExactMHE(model, HORIZON), jaxmhe.KalmanFilter(model)]
    changes = {STEPS // 2: rescaled(model, 2.0)}
    heater = jaxmhe.StateSpace([[0.9, 0.1], [0, 0.8]], [[0], [1]], [[1, 0]], None, model.noise, model.noise)
    two = [jaxmhe.StateSpaceMHE(heater, 10, 1.0), jaxmhe.KalmanFilter(heater, 1.0)]

    def saturating(key: jax.Array) -> tuple[jaxmhe.Run, jax.Array]:
        input_key, noise_key = jax.random.split(key)
        u = jax.random.normal(input_key, (STEPS, 1))
        return jaxmhe.simulate(model, jnp.tanh(u), key=noise_key), u

    def controller(_k: jax.Array, estimate: jaxmhe.Estimate) -> jax.Array:
        return -0.5 * estimate.y

    for name, plan in (
        ("own plant, IF, exact and Kalman", partial(_study_block, three, plant=saturating)),
        ("a change, IF, exact and Kalman", partial(_study_block, three, changes=changes)),
        ("closed loop, IF, exact and Kalman", partial(_study_block, three, controller=controller)),
        ("closed loop, state space", partial(_study_block, two, controller=controller)),
    ):
        yield Job(f"study block, {name}", plan, {"scratch_gb": 8})


def state_space_jobs() -> Iterator[Job]:
    """The tracking model, with N = 10."""
    free = jaxmhe.StateSpaceMHE(plants.tracker(4, 2), 10, 1.0)
    bounded = jaxmhe.StateSpaceMHE(plants.tracker(4, 2), 10, 1.0, (-50, 50))
    many_runs = jax.ShapeDtypeStruct((MANY_RUNS, STEPS, 2), jnp.float64)
    few_runs = jax.ShapeDtypeStruct((FEW_RUNS, STEPS, 2), jnp.float64)
    for name, plan, budget in (
        ("100,000 runs × 200", partial(a100.plan, _filtered_states, free, many_runs), {"innermost": 79}),
        ("smoother, 100,000 runs × 200", partial(a100.plan, _smoothed_states, free, many_runs), {}),
        ("study block, 5% gaps", partial(_study_block, [free], 0.05), {"scratch_gb": 8}),
        ("study block, bounds", partial(_study_block, [bounded], 0.05), {"scratch_gb": 8}),
        ("gradient, 1,000 runs × 200", partial(a100.plan, _likelihood_gradient, free, few_runs), {"scratch_gb": 8}),
    ):
        yield Job(f"state space, {name}", plan, {"scratch_gb": 4} | budget)


def nonlinear_jobs() -> Iterator[Job]:
    """The reactor with three states and t noise, with N = 10 and its bounds."""
    estimator = REVERSIBLE.mhe(4.0)
    rivals = [kind(estimator.model, estimator.prior) for kind in (jaxmhe.KalmanFilter, jaxmhe.UnscentedKalmanFilter)]
    block = partial(_study_block, [estimator, *rivals], 0.05)
    yield Job("nonlinear, study block with two Kalman filters", block, {"scratch_gb": 8})
    many_runs = jax.ShapeDtypeStruct((MANY_RUNS, STEPS, 1), jnp.float64)
    plan = partial(a100.plan, _filtered_states, estimator, many_runs)
    yield Job("nonlinear, 100,000 runs × 200", plan, {"scratch_gb": 4})


def chosen_jobs(words: list[str]) -> list[Job]:
    """A word that matches no job is an error, so that a renamed job cannot drop out of a check unseen."""
    jobs = [*armax_jobs(), *plant_jobs(), *state_space_jobs(), *nonlinear_jobs()]
    for word in words:
        if not any(word in job.name for job in jobs):
            sys.exit(f"No job has {word!r} in its name.")
    return [job for job in jobs if not words or any(word in job.name for word in words)]


def main(words: list[str]) -> int:
    jax.config.update("jax_platforms", "cpu")
    os.environ["JAXMHE_ENGINE"] = "accelerator"  # a study sizes its block before it has a device
    rows = []
    failures = []
    for job in chosen_jobs(words):
        plan = job.plan()
        print(job.name, plan, file=sys.stderr, flush=True)
        figures = plan.figures()
        gigabytes = (f"{size / 1e9:,.2f}" for size in (plan.scratch, plan.least, plan.work.moved, plan.work.most_moved))
        counts = (f"{figures[name]:,.0f}" for name in ("times_least", "fewest", "most", "open_loops", "innermost"))
        rows.append([job.name, *gigabytes, *counts])
        for name, limit in job.budget.items():
            if figures[name] > limit:
                failures.append(f"{job.name}: {name} is {figures[name]:g}, over its budget of {limit:g}")
    header = ["job", "scratch, GB", "must move, GB", "moves, GB", "moves at most, GB", "moves ÷ must move"]
    header += ["fewest launches", "most launches", "open loops", "launches a Newton step"]
    report.table("gpu-plans", f"Plans for an A100 by JAX {jax.__version__}, in float64", header, rows)
    print("\n".join(failures) or "Every job is within its budget.")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
