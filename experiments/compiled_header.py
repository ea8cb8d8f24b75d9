"""An exported header, built with a small main program that filters a binary stream."""

import subprocess
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import jaxmhe

STRICT = ("-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror")
SANITIZERS = ("-fsanitize=address,undefined", "-fno-sanitize-recover=all")

# It takes rows of y and u, goes through them `passes` times, and gives the last pass's estimates.
_MAIN = """
#include <stdio.h>
#include <stdlib.h>
#include "tank.h"

int main(int count, char **words)
{
    static tank_state state;
    long rows = atol(words[1]), passes = atol(words[2]), width = 1 + TANK_INPUTS;
    tank_real *data = malloc(sizeof *data * rows * (width + 1)), *estimates = data + rows * width;
    if (fread(data, sizeof *data * width, rows, stdin) != (size_t)rows)
        return 1;
    tank_init(&state);
    if (count > 3)
        tank_settle(&state, data[0], data + 1);
    for (long pass = 0; pass < passes; pass++)
        for (long k = 0; k < rows; k++)
            estimates[k] = tank_step(&state, data[k * width], TANK_INPUTS ? data + k * width + 1 : NULL);
    fwrite(estimates, sizeof *data, rows, stdout);
    free(data);
    return 0;
}
"""


class CompiledHeader:
    def __init__(self, folder: Path, estimator: jaxmhe.Estimator, flags: Sequence[str] = ("-O2",)) -> None:
        jaxmhe.export(folder / "tank.h", estimator)
        (folder / "main.c").write_text(_MAIN)
        subprocess.run(["gcc", *STRICT, *flags, "main.c", "-o", "main", "-lm"], cwd=folder, check=True)
        self._program = folder / "main"
        self._dtype = np.float32 if "-DTANK_FLOAT" in flags else np.float64

    def filter(self, y: np.ndarray, u: np.ndarray, passes: int = 1, settled: bool = False) -> np.ndarray:
        words = [str(self._program), str(len(y)), str(passes)] + ["settled"] * settled
        rows = np.column_stack([y, u]).astype(self._dtype)
        # The leak checker needs to trace the process, which many containers forbid. The header allocates nothing.
        settings = {"ASAN_OPTIONS": "detect_leaks=0"}
        done = subprocess.run(words, input=rows.tobytes(), stdout=subprocess.PIPE, check=True, env=settings)
        return np.frombuffer(done.stdout, self._dtype)
