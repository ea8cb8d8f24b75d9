"""The lines of a stream as samples."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxmhe.logs.columns import Request, fold, tag_text, usable_scales
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.numbers import NumberReader, missing_spellings
from jaxmhe.logs.tables.layout import Layout
from jaxmhe.logs.tables.records import split
from jaxmhe.logs.tables.rows import RowRules
from jaxmhe.logs.timing.joining import Joiner
from jaxmhe.logs.timing.pace import Pace
from jaxmhe.logs.wording import counted, listed, quoted

_PATIENCE = 1000  # lines of a long table without the output's tag, before that is reported


@dataclass(frozen=True, eq=False)
class Row:
    """One sample of a stream, or with `skipped` a line that must not reach the estimator."""

    y: Any  #: a float, NaN for a gap; or with several outputs an array of them
    u: NDArray[np.float64]  #: (inputs,)
    time: str | None = None  #: the line's stamp, if there is a time column
    note: str | None = None  #: what was assumed or wrong, for the user
    skipped: bool = False  #: whether to leave this row out
    scale: float | None = None  #: of this sample's noise, if a column was named for it


class LineReader:
    """Turns lines into rows, remembering the last inputs and the last time."""

    def __init__(
        self, delimiter: str, layout: Layout, request: Request, dialect: Dialect, expected: float | None
    ) -> None:
        self._delimiter = delimiter
        self._numbers, self._time, self._tag = request.locate(layout.names)
        self._names = [name for _, name in request.series] if self._tag else [layout.names[p] for p in self._numbers]
        self._roles = {fold(name): role for role, name in enumerate(self._names)}
        self._readers = [NumberReader(name, dialect, layout.decimal) for name in self._names]
        self._rules, self._missing = RowRules(layout, dialect, pads=False), missing_spellings(dialect)
        time_names = [layout.names[position] for position in self._time]
        self._joiner = Joiner(time_names, dialect)
        self._pace = Pace(" ".join(time_names), dialect, layout.decimal, expected)
        self._outputs = request.outputs
        self._inputs = np.full(len(self._names) - self._outputs, np.nan)
        self._waiting = np.full(self._outputs, np.nan)  # in a long table, further sensors' values for the next sample
        self._scaled = request.scale is not None
        self._others: list[str] | None = []  # the tags seen before the output's first
        self._answered, self._told_of_lag = "", False  # the output's last stamp, and whether an input came after it

    def rows(self, number: int, line: str) -> Iterator[Row]:
        """The gaps for any samples dropped before a line, then its own row."""
        try:
            cells = self._rules.sample(*next(split([line], self._delimiter, number)))
        except ValueError as error:  # in a long table, the line may be of any tag
            yield self._skipped(str(error)) if self._tag else self._bad_line(error, self._pace.assume())
            return
        if cells is None:
            return
        if self._tag and (role := self._roles.get(fold(tag := tag_text(cells[self._tag[0]])))) != 0:
            yield from self._other_tag(tag, role, cells, number)
            return
        time, notes, chosen, self._others = None, [], [cells[position] for position in self._numbers], None
        if self._time:
            stamp = self._answered = self._stamp(cells)
            is_blank = all(cell.strip().lower() in self._missing for cell in chosen[: self._outputs])
            if is_blank and not self._pace.is_due(stamp, number):
                self._sample(number, chosen, None, [])
                yield self._skipped(f"Skipped row {number} as an event: it has no measurement, and no sample is due.")
                return
            arrival = self._pace.place(stamp, number, is_blank)
            if arrival.verdict == "skip":
                yield self._skipped(arrival.note, arrival.time)
                return
            if arrival.verdict == "bad":
                yield self._bad_line(arrival.note, arrival.time)
                return
            time, notes = arrival.time, [arrival.note] if arrival.note else []
            for index, stamp in enumerate(arrival.dropped):
                note = f"Filled in {counted(len(arrival.dropped), 'dropped sample')} before row {number}."
                yield self._row(math.nan, stamp, [] if index else [note])
        yield self._sample(number, chosen, time, notes)

    def _stamp(self, cells: list[str]) -> str:
        return self._joiner.joined([[cells[position]] for position in self._time])[0]

    def _other_tag(self, tag: str, role: int | None, cells: list[str], number: int) -> Iterator[Row]:
        """An input's tag sets that input for the samples that follow, and a further sensor's counts in the next."""
        if self._others is not None:
            self._others.append(tag)
            if len(self._others) == _PATIENCE:
                seen, self._others = listed(list(dict.fromkeys(self._others)), numbered=False), None
                yield self._skipped(f"No row has had the tag {quoted(self._names[0])} yet. The tags so far are {seen}.")
        if role is not None and self._time and not self._told_of_lag and self._stamp(cells) == self._answered:
            self._told_of_lag = True
            yield self._skipped(
                f"Row {number} gives {quoted(tag)} after the output of the same time, so it counts from the next "
                "sample. For the results of a whole file, send the other tags first."
            )
        try:
            if role is not None:
                value = self._readers[role].read([cells[self._numbers[0]]], [number])
                if self._scaled and role == len(self._names) - 1:
                    value = usable_scales(np.zeros(1), value, self._names[role], [number])
                kept, place = (self._waiting, role) if role < self._outputs else (self._inputs, role - self._outputs)
                kept[place] = kept[place] if np.isnan(value[0]) else value[0]
        except ValueError as error:
            yield self._skipped(f"{error} The last value is held.")

    def _sample(self, number: int, cells: list[str], time: str | None, notes: list[str]) -> Row:
        try:
            values = np.concatenate(
                [reader.read([cell], [number]) for reader, cell in zip(self._readers, cells, strict=False)]
            )
            if self._tag:
                values, self._waiting = np.r_[values[0], self._waiting[1:]], np.full(self._outputs, np.nan)
                return self._row(values, time, notes)
            if self._scaled:
                values[-1:] = usable_scales(
                    np.fmax.reduce(values[: self._outputs], keepdims=True), values[-1:], self._names[-1], [number]
                )
        except ValueError as error:
            return self._bad_line(error, time)
        y, u = np.split(values, [self._outputs])
        is_empty = np.isnan(u)
        held = [quoted(name) for name, empty in zip(self._names[self._outputs :], is_empty, strict=True) if empty]
        if held:
            notes.append(f"Row {number} has no value for input {', '.join(held)}; the last one is held.")
        self._inputs = np.where(is_empty, self._inputs, u)
        return self._row(y, time, notes)

    def _skipped(self, note: str | None, time: str | None = None) -> Row:
        return Row(self._measured(math.nan), np.nan_to_num(self._inputs), time, note, skipped=True)

    def _bad_line(self, problem: object, time: str | None) -> Row:
        return self._row(math.nan, time, [f"{problem} The line was taken as a gap."])

    def _row(self, y: Any, time: str | None, notes: list[str]) -> Row:
        is_early = bool(np.isnan(self._inputs).any())
        if is_early:
            notes = [*notes, "The sample is skipped, as an input has had no value yet."]
        return Row(self._measured(y), np.nan_to_num(self._inputs), time, " ".join(notes) or None, skipped=is_early)

    def _measured(self, y: Any) -> Any:
        values = np.full(self._outputs, y)
        return values if self._outputs > 1 else float(values[0])
