"""`jaxmhe study`."""

from pathlib import Path

import jaxmhe
from jaxmhe import limits
from jaxmhe.cli import shared
from jaxmhe.cli.options import Method, Tuning, require_rate, require_variance
from jaxmhe.cli.runtime import print_table
from jaxmhe.files.description import read_description


def run(
    file: Path | None,
    model: Path | None,
    method: list[Method] | None,
    runs: int,
    steps: int,
    seed: int,
    outlier: list[str] | None,
    x0_variance: float | None,
    gap_rate: float,
    block_size: int | None,
    checkpoint: Path | None,
    distributed: bool,
    out: Path | None,
    plot: Path | None,
    tuning: Tuning,
) -> None:
    path = file or model
    if path is None or (file and model):
        raise ValueError("Name one model file, as in: jaxmhe study model.json. jaxmhe fit makes one.")
    shared.check_outputs({"--out": out, "--plot": plot, "--checkpoint": checkpoint}, path)
    limits.count(runs, "--runs", 1, limits.MAX_RUNS)
    limits.count(steps, "--steps", 1, limits.MAX_STEPS)
    limits.count(seed, "--seed", 0, 2**64 - 1)
    limits.count(1 if block_size is None else block_size, "--block-size")
    require_rate(gap_rate, "--gap-rate")
    require_variance(x0_variance, "--x0-variance")
    outliers, stored = dict(_placed(text, steps) for text in outlier or ()), read_description(path)
    import jax

    if distributed:
        jax.distributed.initialize()
    process = shared.built(stored)
    methods = method or [Method.INFLUENCE, Method.EXACT, Method.LEAST_SQUARES, Method.KALMAN]
    study = jaxmhe.monte_carlo(
        process,
        {str(choice): shared.estimator(choice, process, tuning) for choice in methods},
        runs=runs,
        steps=steps,
        seed=seed,
        outliers=outliers,
        x0_covariance=x0_variance,
        gap_rate=gap_rate,
        spike_rate=tuning.spike_rate or 0.0,
        jump_rate=tuning.jump_rate or 0.0,
        fault_scale=tuning.fault_scale,
        reference=str(Method.EXACT) if Method.EXACT in methods else None,
        block_size=block_size,
        checkpoint=checkpoint,
    )
    if jax.process_index():
        return
    rows = [
        [
            name,
            f"{s.variance[-1]:.4g}",
            f"{s.mse[-1]:.3g}",
            f"{s.mse_se[-1]:.2g}",
            f"{s.mse.mean():.3g}",
            f"{s.unconverged.sum()}",
            f"{s.non_finite}",
        ]
        for name, s in study.items()
    ]
    if str(out) != "-":
        header = ["method", "last var.", "last MSE", "± s.e.", "mean MSE", "unsolved", "NaN runs"]
        print_table(f"The estimate of y in {runs:,} runs of {steps} steps", header, rows)
    if out is not None:
        shared.write_table({str(name): column for name, column in study.to_frame().items()}, out)
    if plot is not None:
        with shared.picture(plot, 12, 3.8) as figure:
            for ax, quantity in zip(figure.subplots(1, 3), ("mean", "variance", "mse"), strict=True):
                study.plot(quantity, ax)


def _placed(text: str, steps: int) -> tuple[int, float]:
    try:
        index, value = text.replace(":", "=").split("=")
        index, value = int(index), float(value)
    except ValueError:
        raise ValueError(f"--outlier takes INDEX=VALUE, such as 29=-10, not {text!r}.") from None
    if index >= steps:
        raise ValueError(f"--outlier {text} is past the last step, {steps - 1}. Indices start at 0.")
    return index, value
