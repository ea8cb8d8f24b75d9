"""A study's checkpoint: whose it is, and how its totals are stored.

Format 1 has `done` and `moments`. Format 2 adds `scores`, `pairs`, the histograms' filled `cells` and their `counts`,
and `programs`, a digest of the user's own code. Format 3, for a study that has such code, adds `release`, a digest of
jaxmhe's. Format 4, for an ARMAX study with gaps, has the same arrays, and says that its observer allowed for them.
"""

import hashlib
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxmhe.estimators.base import Estimator
from jaxmhe.models.samplers import Distribution
from jaxmhe.storage import archives, owners
from jaxmhe.storage.atomic import FileBusyError, PathLike, require_folder
from jaxmhe.studies.digests import Digest, of_release
from jaxmhe.studies.layout import Tables
from jaxmhe.studies.parts import Part
from jaxmhe.studies.plan import Plan
from jaxmhe.studies.user_code import AnyEstimator

_KIND = "study checkpoint"


class CheckpointFile:
    """The file of one study. `owner` is its `fingerprint`, and `digests` are those of the user's code."""

    def __init__(self, path: PathLike, owner: str, digests: list[Digest], has_armax_gaps: bool) -> None:
        self._path = path
        self._owner = owner
        self._digests = digests
        self._has_armax_gaps = has_armax_gaps
        texts = " ".join(digest.text for digest in digests)
        self._code_digest = np.frombuffer(hashlib.sha256(texts.encode()).digest(), np.uint8)
        self._release = np.frombuffer(of_release(), np.uint8)

    def write(self, tables: Tables[np.ndarray], runs_done: int) -> None:
        filled_cells = np.flatnonzero(tables.counts)
        arrays = {
            "moments": tables.moments,
            "scores": tables.scores,
            "pairs": tables.pairs,
            "counts": tables.counts.flat[filled_cells],
            "cells": filled_cells.astype(np.int32),
            "done": runs_done,
            "programs": self._code_digest,
        }
        version = 4 if self._has_armax_gaps else 3 if self._digests else 2
        if version > 2:
            arrays["release"] = self._release
        try:
            archives.write(self._path, _KIND, version, self._owner, arrays)
        except FileBusyError as error:
            warnings.warn(f"{error} The study carries on, with an older checkpoint.", RuntimeWarning, stacklevel=2)

    def read_into(self, tables: Tables[np.ndarray]) -> int:
        """Fill empty tables from the file, if there is one, and return how many runs they now hold."""
        path = Path(self._path)
        if not path.exists():
            require_folder(path)
            return 0
        format_1 = {"done": (), "moments": tables.moments.shape}
        format_2 = format_1 | {
            "scores": tables.scores.shape,
            "pairs": tables.pairs.shape,
            "cells": None,
            "counts": None,
            "programs": self._code_digest.shape,
        }
        format_3 = format_2 | {"release": self._release.shape}
        formats = {1: format_1, 2: format_2, 3: format_3, 4: format_3}
        archive = archives.read_with_format(path, _KIND, formats, self._owner)
        if archive is None:
            raise ValueError(f"The checkpoint {path} belongs to another study. It is left as it is; name another file.")
        version, stored = archive
        self._check_code(stored)
        if self._has_armax_gaps and version < 4:
            warnings.warn(
                f"The runs in the checkpoint {path} are from a release whose ARMAX estimators, but for the Kalman "
                "filter, could be far off after a gap. The study keeps them. To do them again, name another file.",
                RuntimeWarning,
                stacklevel=2,
            )
        for name in stored.keys() & {"moments", "scores", "pairs"}:
            getattr(tables, name)[...] = stored[name]
        if "cells" in stored:
            tables.counts.flat[stored["cells"]] = stored["counts"]
        return int(stored["done"])

    def _check_code(self, stored: Mapping[str, np.ndarray]) -> None:
        """Refuse the checkpoint if the user's code has changed."""
        if np.array_equal(stored.get("programs", self._code_digest), self._code_digest):
            return
        is_this_release = "release" in stored and np.array_equal(stored["release"], self._release)
        if is_this_release or not any(digest.calls_jaxmhe for digest in self._digests):
            raise ValueError(
                f"The checkpoint {self._path} belongs to another study: one of your functions has changed, or the "
                "release of JAX that traces them. It is left as it is; name another file."
            )
        warnings.warn(
            f"The checkpoint {self._path} is from another release of jaxmhe, which your functions call, so they cannot "
            "be compared with its own. The study resumes. If you have changed one of them, name another file.",
            RuntimeWarning,
            stacklevel=2,
        )


def fingerprint(
    plan: Plan,
    estimators: Mapping[str, AnyEstimator],
    metric_names: list[str],
    runs: int,
    reference: str | None,
    has_chosen_pairs: bool,
) -> str:
    """Hash a study's numbers and settings. The order and the quoted words are part of the checkpoint's format."""
    model, u, x0, x0_covariance, disturbances, seed = plan.scenario
    described_estimators = [
        estimator if isinstance(estimator, Estimator) else _numbers_in(Part.of(estimator))
        for estimator in estimators.values()
    ]
    numbers = [model, described_estimators, u, x0, x0_covariance, list(disturbances), seed]

    optional: dict[str, object] = {}
    if plan.noise is not None:
        noise = plan.noise.value
        kind = type(noise).__name__ if isinstance(noise, Distribution) else "function"
        optional["noise"] = kind, _numbers_in(plan.noise)
    if metric_names:
        optional["metrics"] = metric_names, [_numbers_in(metric) for metric in plan.metrics], plan.layout.metric_shapes
    if has_chosen_pairs:
        optional["pairs"] = plan.layout.pairs
    return owners.fingerprint([numbers, list(estimators), runs, reference, str(u.dtype), *sorted(optional.items())])


def _numbers_in(function: Part) -> list[object]:
    """A function counts in the fingerprint by its numbers alone. Its code has a digest of its own."""
    return [np.asarray(value) if isinstance(value, float | np.generic) else value for value in function.data]
