"""The file in which a study keeps its totals. The cells of a grid share one, and lie in it one after another.

Format 1 has `done` and `moments`. Format 2 adds `scores`, `pairs`, the histograms' filled `cells` and their `counts`,
and `programs`, a digest of the user's own code. Format 3 adds `release`, a digest of jaxmhe's. Format 4 has the same
arrays, and says that an ARMAX observer allowed for gaps. Format 5 adds `coverage`, `state_errors` and `nees`,
which are empty if `outputs_only`. Its `done` has a count for each study. The tables of those that have begun are flat
and joined, and `filled` says how many of `cells` belong to each.
"""

import hashlib
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmhe.storage import archives
from jaxmhe.storage.atomic import FileBusyError, PathLike, require_folder
from jaxmhe.studies.digests import of_release
from jaxmhe.studies.histograms import Sparse
from jaxmhe.studies.identity import Identity
from jaxmhe.studies.layout import Tables

_KIND = "study checkpoint"
_DIGEST = (hashlib.sha256().digest_size,)
_FORMAT_1 = {"done": (), "moments": None}
_FORMAT_2 = _FORMAT_1 | {"scores": None, "pairs": None, "cells": None, "counts": None, "programs": _DIGEST}
_FORMAT_3 = _FORMAT_2 | {"release": _DIGEST}
_FORMAT_5 = _FORMAT_3 | dict.fromkeys(("done", "coverage", "state_errors", "nees", "filled")) | {"outputs_only": ()}
_FORMATS = {1: _FORMAT_1, 2: _FORMAT_2, 3: _FORMAT_3, 4: _FORMAT_3, 5: _FORMAT_5}


class Totals(NamedTuple):
    """Those of one study."""

    tables: Tables[np.ndarray]
    histograms: Sparse


class CheckpointFile:
    def __init__(self, path: PathLike, identity: Identity) -> None:
        self._path = path
        self._identity = identity
        texts = " ".join(digest.text for digest in identity.digests)
        self._code_digest = np.frombuffer(hashlib.sha256(texts.encode()).digest(), np.uint8)
        self._release = np.frombuffer(of_release(), np.uint8)

    def write(self, totals: Sequence[Totals], runs_done: Sequence[int]) -> None:
        begun = [study for study, runs in zip(totals, runs_done, strict=True) if runs]
        tables = {name: [getattr(study.tables, name).ravel() for study in begun] for name in Tables._fields}
        arrays = {name: np.concatenate(parts) for name, parts in tables.items()} | {
            "cells": np.concatenate([study.histograms.places for study in begun]),
            "counts": np.concatenate([study.histograms.counts for study in begun]),
            "filled": [len(study.histograms.places) for study in begun],
            "done": runs_done,
            "outputs_only": self._identity.outputs_only,
            "programs": self._code_digest,
            "release": self._release,
        }
        try:
            archives.write(self._path, _KIND, max(_FORMATS), self._identity.owner, arrays)
        except FileBusyError as error:
            warnings.warn(f"{error} The study carries on, with an older checkpoint.", RuntimeWarning, stacklevel=2)

    def read(self) -> dict[str, np.ndarray]:
        """Give the file's arrays, for `restored`. Without a file there are none."""
        path = Path(self._path)
        if not path.exists():
            require_folder(path)
            return {}
        archive = archives.read_with_format(path, _KIND, _FORMATS, self._identity.owner)
        if archive is None:
            raise ValueError(f"The checkpoint {path} belongs to another study. It is left as it is; name another file.")
        version, stored = archive
        self._check_code(stored)
        if stored.get("outputs_only") and not self._identity.outputs_only:
            raise ValueError(
                f"The checkpoint {path} has no states or error bars. Pass outputs_only=True, or name another file."
            )
        if self._identity.has_armax_gaps and version < 4:
            warnings.warn(
                f"The runs in the checkpoint {path} are from a release whose ARMAX estimators, but for the Kalman "
                "filter, could be far off after a gap. The study keeps them. To do them again, name another file.",
                RuntimeWarning,
                stacklevel=2,
            )
        return stored

    def restored(self, stored: Mapping[str, np.ndarray], empty: Sequence[Totals]) -> tuple[list[Totals], list[int]]:
        """Give each study's totals, and its count of runs. What an older format lacks stays empty."""
        runs_done = [int(runs[0]) for runs in self._split(stored["done"], [1] * len(empty))]
        begun = [study for study, runs in enumerate(runs_done) if runs]
        totals = list(empty)
        if not begun:
            return totals, runs_done
        for name in stored.keys() & Tables._fields:
            tables = [getattr(totals[study].tables, name) for study in begun]
            for table, values in zip(tables, self._split(stored[name], [table.size for table in tables]), strict=True):
                table[...] = values.reshape(table.shape)

        no_cells = np.zeros(0, np.int32)
        filled = stored.get("filled", [stored.get("cells", no_cells).size])
        places, counts = (self._split(stored.get(name, no_cells), filled) for name in ("cells", "counts"))
        for study, own_places, own_counts in zip(begun, places, counts, strict=True):
            totals[study] = Totals(totals[study].tables, Sparse(totals[study].histograms.shape, own_places, own_counts))
        return totals, runs_done

    def _split(self, joined: np.ndarray, sizes: Sequence[int] | np.ndarray) -> list[np.ndarray]:
        if joined.size != sum(sizes):
            raise ValueError(archives.damage_message(self._path, _KIND))
        return np.split(joined.ravel(), np.cumsum(sizes)[:-1])

    def _check_code(self, stored: Mapping[str, np.ndarray]) -> None:
        """Refuse the checkpoint if the user's code has changed."""
        if np.array_equal(stored.get("programs", self._code_digest), self._code_digest):
            return
        is_this_release = "release" in stored and np.array_equal(stored["release"], self._release)
        if is_this_release or not any(digest.calls_jaxmhe for digest in self._identity.digests):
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
