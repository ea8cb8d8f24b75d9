"""The C header of a linear moving-horizon estimator. `header.h.in` has the code, and this fills in its numbers."""

import json
import re
import textwrap
from importlib import resources
from pathlib import Path
from string import Template

import numpy as np

from jaxmhe.arguments import checks
from jaxmhe.arguments.checks import Numbers
from jaxmhe.armax import delay
from jaxmhe.armax.influence import LinearHorizon
from jaxmhe.engine import factors, host
from jaxmhe.estimators.base import Estimator, algorithm_of
from jaxmhe.models.armax import a_coefficients, c_coefficients

_WIDTH = 116


def header(path: Path, estimator: Estimator, notes: list[str]) -> str:
    """Give the text. `notes` go in its first comment."""
    if not isinstance(algorithm_of(estimator), LinearHorizon):
        kind = type(estimator).__name__ + (" with growing memory" if getattr(estimator, "horizon", 0) is None else "")
        raise ValueError(
            f"{kind} has no C form, only the JAX one: export it as {path.with_suffix('.jax').name}. C is for an "
            "InfluenceMHE or a LeastSquaresMHE with a horizon, as the library defines them."
        )
    name = _identifier(path)
    with host.working():
        numbers = _numbers(checks.in_precision(algorithm_of(estimator), np.float64))  # pyright: ignore[reportArgumentType]
    lines = [f"{type(estimator).__name__} with a horizon of {numbers['horizon']}.", *notes]
    template = Template(resources.files("jaxmhe.deployment").joinpath("header.h.in").read_text(encoding="utf-8"))
    return template.substitute(
        {key: str(value) if isinstance(value, int) else _literal(value) for key, value in numbers.items()},
        name=name,
        NAME=name.upper(),
        description="\n".join(f" * {_as_comment(line)}" for line in lines),
    )


def _identifier(path: Path) -> str:
    name = re.sub(r"[-. ]", "_", path.stem)
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise ValueError(
            f"The header's functions are named after its file, and {path.stem!r} is no name in C. Use ASCII letters "
            "and digits, with a letter first, as in tank.h."
        )
    return name


def _numbers(algorithm: LinearHorizon) -> dict[str, Numbers]:
    solver = algorithm.solver
    model = solver.model
    spare = solver.spare_states
    core_solver = solver.for_core() if spare else solver
    gain = core_solver.design_without_gaps(np.ones(algorithm.horizon - spare, bool)).output_gain  # pyright: ignore[reportArgumentType]
    prior_root = np.zeros((1, 1))
    if solver.prior is not None:
        prior_root = factors.square_root(solver.prior, model.order) * np.sqrt(solver.noise.information)

    def by_input(values: Numbers) -> np.ndarray:
        """C has no empty arrays."""
        return values if model.inputs else np.zeros((1, *values.shape[1:]))

    season = np.zeros(1) if model.season is None else model.season.over(model.season.length)
    return {
        "inputs": model.inputs,
        "horizon": algorithm.horizon,
        "order": model.order,
        "core": delay.core_order(model),
        "unknowns": model.order - spare,
        "has_prior": int(solver.prior is not None),
        "season_length": len(season),
        "prior_columns": len(prior_root),
        "a": a_coefficients(model),
        "c": c_coefficients(model),
        "input_gain": by_input(model.input_gain.T),
        "feedthrough": by_input(model.feedthrough),
        "u_offset": by_input(model.u_offset),
        "y_offset": model.y_offset,
        "season": season,
        "sigma": model.noise.sigma,
        "inverse_nu": solver.noise.inverse_nu,
        "usual_size": np.sqrt(model.noise.interval_variance),
        "prior_root": prior_root,
        "gain": np.pad(gain, (spare, 0)),
    }


def _literal(values: Numbers, indent: str = "") -> str:
    """Write a number or an array, with every digit."""
    values = np.asarray(values, float)
    if not np.isfinite(values).all():
        raise ValueError("This estimator holds numbers that are not finite, so it cannot be written in C.")
    if not values.ndim:
        return repr(float(values))
    inner = indent + "    "
    if values.ndim > 1:
        lines = [inner + _literal(row, inner) + "," for row in values]
    else:
        text = ", ".join(map(repr, values.tolist()))
        if len(text) < _WIDTH / 2:
            return f"{{{text}}}"
        lines = textwrap.wrap(text, _WIDTH, initial_indent=inner, subsequent_indent=inner, break_on_hyphens=False)
    return "\n".join(["{", *lines, indent + "}"])


def _as_comment(text: str) -> str:
    """Keep text from ending a comment, beginning one, or forming a trigraph. All but plain ASCII is escaped."""
    escaped = "".join(each if " " <= each <= "~" and each != "\\" else json.dumps(each)[1:-1] for each in text)
    return (
        re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", escaped.replace("\x7f", ""))
        + "."[: escaped.endswith("\\")]
    )
