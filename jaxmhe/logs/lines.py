"""Turning the lines of a stream into samples."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxmhe.logs.columns import ColumnRequest, fold, joined_tag
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.numbers import NumberReader, missing_spellings, positive_scales
from jaxmhe.logs.tables.delimiters import split_lines
from jaxmhe.logs.tables.layout import FileLayout
from jaxmhe.logs.tables.rows import RowFilter
from jaxmhe.logs.timing.joining import StampJoiner
from jaxmhe.logs.timing.stream_clock import StreamClock
from jaxmhe.logs.wording import counted, listed, quoted

_LINES_WITHOUT_OUTPUT = 1000  # a long table's output is reported as absent after so many lines of other tags

Measurement = float | NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Row:
    """One sample of a stream, or with `skipped` a line that must not reach the estimator."""

    y: Measurement  #: a float, NaN for a gap; or with several outputs an array of them
    u: NDArray[np.float64]  #: (inputs,)
    time: str | None = None  #: the line's stamp, if there is a time column
    note: str | None = None  #: what was assumed or wrong, for the user
    skipped: bool = False  #: whether to leave this row out
    scale: Measurement | None = None  #: of this sample's noise: a float from one column, or an array from several
    _seconds: float | None = field(default=None, repr=False)  # its time, if it has a stamp of its own


class LineReader:
    """Turns lines into rows, remembering the last inputs and the last time.

    The series are numbered in the request's order: the outputs, the inputs, and the scales. A line of a wide table has
    them all. A line of a long table has one, and only a line of series 0, the first output, makes a sample.
    """

    def __init__(
        self,
        delimiter: str,
        layout: FileLayout,
        request: ColumnRequest,
        dialect: Dialect,
        model_sample_time: float | None,
    ) -> None:
        self._delimiter = delimiter
        self._positions = request.locate(layout.names)
        self._is_long = bool(request.tag)
        self._outputs = len(request.y) or 1
        self._first_scale = self._outputs + len(request.u)
        self._row_filter = RowFilter(layout, dialect, pads_short_rows=False)
        self._missing = missing_spellings(dialect)

        if self._is_long:
            self._names = [name for _, name in request.series]
        else:
            self._names = [layout.names[position] for position in self._positions.values]
        self._folded_names = [fold(name) for name in self._names]
        self._number_readers = [NumberReader(name, dialect, layout.decimal) for name in self._names]

        time_names = [layout.names[position] for position in self._positions.time]
        self._joiner = StampJoiner(time_names, dialect)
        self._clock = StreamClock(" ".join(time_names), dialect, layout.decimal, model_sample_time)

        self._held_inputs = np.full(len(self._names) - self._outputs, np.nan)

        # Only a long table needs the rest.
        self._pending_outputs = np.full(self._outputs, np.nan)  # further sensors' values, for the next sample
        self._awaits_output = True
        self._tags_before_output: list[str] = []
        self._last_output_stamp = ""
        self._has_reported_late_input = False

    def read(self, number: int, line: str) -> Iterator[Row]:
        """Yield a gap for each sample that was dropped before line `number`, and then the line's own row."""
        try:
            _, raw_cells = next(split_lines([line], self._delimiter, number))
            cells = self._row_filter.sample_cells(number, raw_cells)
        except ValueError as error:
            if self._is_long:  # the line may be of any tag, so it need not stand for a sample
                yield self.skipped_row(str(error))
            else:
                yield self._bad_line_row(str(error), self._clock.assume_sample())
            return
        if cells is None:
            return

        if self._is_long:
            if not self._is_output(cells):
                yield from self._read_other_tag(number, cells, self._tag(cells))
                return
            self._awaits_output = False

        value_cells = [cells[position] for position in self._positions.values]
        if self._positions.time:
            yield from self._read_stamped(number, value_cells, self._stamp(cells))
        else:
            yield self._read_sample(number, value_cells, time=None, notes=[])

    def memory(self) -> dict[str, Any]:
        """What another reader needs to carry on, as JSON."""
        arrays = {"inputs": self._held_inputs.tolist(), "outputs": self._pending_outputs.tolist()}
        return arrays | {"clock": self._clock.memory()}

    def restore(self, memory: dict[str, Any]) -> None:
        if len(memory["inputs"]) == len(self._held_inputs):  # a scale may have come or gone
            self._held_inputs = np.array(memory["inputs"], float)
        self._pending_outputs = np.array(memory["outputs"], float)
        if self._positions.time:
            self._clock.restore(memory["clock"])

    @property
    def has_stamps(self) -> bool:
        """Whether any line so far had one."""
        return self._clock.has_begun

    @property
    def last_time(self) -> str | None:
        return self._clock.last_time

    def is_old(self, line: str) -> bool | None:
        """Whether a line's stamp shows that it has been read before, or None if it has none to go by."""
        cells = self._cells_with_stamp(line)
        age = None if cells is None else self._clock.age_of(self._stamp(cells))
        if cells is None or age is None:
            return None
        # In a long table, an input may follow the output of its own time.
        return age > 0 if self._is_long and not self._is_output(cells) else age >= 0

    def starts_over(self, line: str) -> bool:
        """Forget the clock if it counts from a start, and this line is at that start again."""
        cells = self._cells_with_stamp(line)
        return cells is not None and self._clock.starts_over(self._stamp(cells))

    def _cells_with_stamp(self, line: str) -> list[str] | None:
        with suppress(ValueError):
            _, raw_cells = next(split_lines([line], self._delimiter, 0))
            return self._row_filter.sample_cells(0, raw_cells) if self._positions.time else None
        return None

    def _tag(self, cells: list[str]) -> str:
        return joined_tag(cells[position] for position in self._positions.tag)

    def _is_output(self, cells: list[str]) -> bool:
        return fold(self._tag(cells)) == self._folded_names[0]

    def _read_stamped(self, number: int, value_cells: list[str], stamp: str) -> Iterator[Row]:
        """Place a line in time, and then read it."""
        self._last_output_stamp = stamp
        is_blank = all(cell.strip().lower() in self._missing for cell in value_cells[: self._outputs])
        if is_blank and not self._clock.is_sample_due(stamp, number):
            self._read_sample(number, value_cells, time=None, notes=[])  # an event may still set an input
            yield self.skipped_row(f"Skipped row {number} as an event: it has no measurement, and no sample is due.")
            return

        placement = self._clock.place(stamp, number, is_blank)
        if placement.action == "skip":
            yield self.skipped_row(placement.note, placement.time)
            return
        if placement.action == "gap":
            yield self._bad_line_row(placement.note, placement.time)
            return

        for index, time in enumerate(placement.dropped):
            note = f"Filled in {counted(len(placement.dropped), 'dropped sample')} before row {number}."
            yield self._sample_row(math.nan, time, notes=[note] if index == 0 else [])
        notes = [placement.note] if placement.note else []
        yield replace(self._read_sample(number, value_cells, placement.time, notes), _seconds=placement.seconds)

    def _read_sample(self, number: int, value_cells: list[str], time: str | None, notes: list[str]) -> Row:
        try:
            values = self._read_values(number, value_cells)
        except ValueError as error:
            return self._bad_line_row(str(error), time)

        if self._is_long:
            y = np.r_[values[0], self._pending_outputs[1:]]
            self._pending_outputs = np.full(self._outputs, np.nan)
            return self._sample_row(y, time, notes)

        y, u = np.split(values, [self._outputs])
        is_held = np.isnan(u) & self._needed_inputs(y)
        if is_held.any():
            held = ", ".join(map(quoted, compress(self._names[self._outputs :], is_held)))
            notes = [*notes, f"Row {number} has no value for input {held}; the last one is held."]
        self._held_inputs = np.where(np.isnan(u), self._held_inputs, u)
        return self._sample_row(y, time, notes)

    def _read_values(self, number: int, value_cells: list[str]) -> NDArray[np.float64]:
        """Read every series of a wide table's line, or the first output of a long table's."""
        pairs = zip(self._number_readers, value_cells, strict=False)
        values = np.concatenate([reader.read([cell], [number]) for reader, cell in pairs])
        y = values[: self._outputs]
        for series in range(self._first_scale, len(values)):
            is_measured = self._needed_inputs(y)[series - self._outputs] and not np.isnan(y).all()
            values[[series]] = positive_scales(values[[series]], is_measured, self._names[series], [number])
        return values

    def _needed_inputs(self, y: Measurement) -> NDArray[np.bool_]:
        """Mark the inputs and scales that a sample needs. A sensor's own scale is not needed without its reading."""
        is_needed = np.ones(len(self._held_inputs), bool)
        if len(self._names) - self._first_scale > 1:
            is_needed[-self._outputs :] = ~np.isnan(y)
        return is_needed

    def _read_other_tag(self, number: int, cells: list[str], tag: str) -> Iterator[Row]:
        """Read a long table's line that makes no sample."""
        if self._awaits_output:
            self._tags_before_output.append(tag)
            if len(self._tags_before_output) == _LINES_WITHOUT_OUTPUT:
                self._awaits_output = False
                seen = listed(list(dict.fromkeys(self._tags_before_output)), numbered=False)
                output = quoted(self._names[0])
                yield self.skipped_row(f"No row has had the tag {output} yet. The tags so far are {seen}.")
        if fold(tag) not in self._folded_names:
            return

        may_report = bool(self._positions.time) and not self._has_reported_late_input
        if may_report and self._stamp(cells) == self._last_output_stamp:
            self._has_reported_late_input = True
            yield self.skipped_row(
                f"Row {number} gives {quoted(tag)} after the output of the same time, so it counts from the next "
                "sample. For the results of a whole file, send the other tags first."
            )
        try:
            self._store_value(number, cells[self._positions.values[0]], tag)
        except ValueError as error:
            yield self.skipped_row(f"{error} The last value is held.")

    def _store_value(self, number: int, cell: str, tag: str) -> None:
        """Keep an input for all samples that follow, or a further sensor's value for the next one."""
        is_tag = np.array(self._folded_names) == fold(tag)  # several sensors may share a scale
        series = int(is_tag.argmax())
        value = self._number_readers[series].read([cell], [number])
        if series >= self._first_scale:
            value = positive_scales(value, True, self._names[series], [number])
        if not np.isnan(value[0]):
            self._pending_outputs[is_tag[: self._outputs]] = value
            self._held_inputs[is_tag[self._outputs :]] = value

    def _stamp(self, cells: list[str]) -> str:
        columns = [[cells[position]] for position in self._positions.time]
        return self._joiner.join(columns)[0]

    def _sample_row(self, y: Measurement, time: str | None, notes: list[str]) -> Row:
        lacks_input = bool(np.isnan(self._held_inputs[self._needed_inputs(y)]).any())
        if lacks_input:
            notes = [*notes, "The sample is skipped, as an input has had no value yet."]
        return self._row(y, time, " ".join(notes) or None, skipped=lacks_input)

    def _bad_line_row(self, problem: str | None, time: str | None) -> Row:
        return self._sample_row(math.nan, time, [f"{problem} The line was taken as a gap."])

    def skipped_row(self, note: str | None, time: str | None = None) -> Row:
        return self._row(math.nan, time, note, skipped=True)

    def _row(self, y: Measurement, time: str | None, note: str | None, skipped: bool) -> Row:
        u, scales = np.split(self._held_inputs, [self._first_scale - self._outputs])
        scale = _float_or_array(np.nan_to_num(scales, nan=1)) if len(scales) else None  # 1 until it is known
        return Row(_float_or_array(np.full(self._outputs, y)), np.nan_to_num(u), time, note, skipped, scale)


def _float_or_array(values: NDArray[np.float64]) -> Measurement:
    return values if len(values) > 1 else values.item()
