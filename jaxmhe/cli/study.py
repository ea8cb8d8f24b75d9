"""`jaxmhe study`."""

from pathlib import Path

import jax

import jaxmhe
from jaxmhe.cli import shared
from jaxmhe.cli.options import Method, Tuning
from jaxmhe.cli.runtime import print_table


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
    if distributed:
        jax.distributed.initialize()
    process = jaxmhe.load(path)
    methods = method or [Method.INFLUENCE, Method.EXACT, Method.LEAST_SQUARES, Method.KALMAN]
    study = jaxmhe.monte_carlo(
        process,
        {str(choice): shared.estimator(choice, process, tuning) for choice in methods},
        runs=runs,
        steps=steps,
        seed=seed,
        outliers=dict(map(_placed, outlier or ())),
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


def _placed(text: str) -> tuple[int, float]:
    try:
        index, value = text.replace(":", "=").split("=")
        return int(index), float(value)
    except ValueError:
        raise ValueError(f"--outlier takes INDEX=VALUE, such as 29=-10, not {text!r}.") from None
