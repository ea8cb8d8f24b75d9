"""The flags that settle what a file leaves ambiguous."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}
_DECIMAL_NAMES = {"point": ".", "dot": ".", "comma": ","}
DATE_ORDERS = ("dmy", "mdy", "ymd")
NUMBER_FORMATS = ("serial", "number")
_TIME_FIELDS = ("sort", "duplicates", "date_format", "sample_time", "timezone", "resample")


@dataclass(frozen=True)
class Dialect:
    """How to read a file. Whatever is left at None is worked out from its content.

    Args:
        delimiter: What separates the cells of a text file: one character, or a name such as "tab" or "space".
        decimal: The decimal mark, "." or ",".
        encoding: The encoding of a text file, such as "cp1252".
        header_row: The row of column names, from 1; 0 for no header.
        sheet: The name or number of a workbook's sheet.
        date_format: A strptime pattern, or "dmy", "mdy", "ymd", "serial" or "number".
        missing: Further marks of a missing value, such as "-9999".
        sample_time: The interval between samples, in seconds.
        duplicates: Of rows with the same stamp, keep the "first", the "last" or the "mean".
        sort: Whether to sort the rows by time.
        timezone: The zone of local stamps, such as "Europe/Berlin".
        resample: Whether to put uneven rows on a grid.
        wrap: The period of an output that is an angle, which is then averaged as one. Or a period, or None, for each.

    Raises:
        ValueError: If a setting has a value that it cannot take.
    """

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    sheet: str | int | None = None
    date_format: str | None = None
    missing: tuple[str, ...] = ()
    sample_time: float | None = None
    duplicates: str | None = None
    sort: bool = False
    timezone: str | None = None
    resample: bool = False
    wrap: float | tuple[float | None, ...] | None = None

    def __post_init__(self) -> None:
        # The class is frozen, so a name such as "tab" cannot be replaced by plain assignment.
        object.__setattr__(self, "delimiter", _DELIMITER_NAMES.get(self.delimiter or "", self.delimiter))
        object.__setattr__(self, "decimal", _DECIMAL_NAMES.get(self.decimal or "", self.decimal))
        self._check()

    def _check(self) -> None:
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ValueError(f"--delimiter takes one character, 'tab' or 'space', not {self.delimiter!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"--decimal takes '.' or ',', not {self.decimal!r}.")
        if self.header_row is not None and self.header_row < 0:
            raise ValueError(f"--header-row takes a row number from 1, or 0 for no header, not {self.header_row}.")
        if self.date_format not in (None, *DATE_ORDERS, *NUMBER_FORMATS) and "%" not in str(self.date_format):
            raise ValueError(
                "--date-format takes dmy, mdy, ymd, serial, number, or a pattern such as '%d/%m/%Y %H:%M', "
                f"not {self.date_format!r}."
            )
        if self.sample_time is not None and not 0 < self.sample_time < math.inf:
            raise ValueError(f"--sample-time takes a positive number of seconds, not {self.sample_time}.")
        for period in self.periods:
            if period is not None and not 0 < period < math.inf:
                raise ValueError(f"--wrap takes a positive period, such as 360, not {period}.")
        if self.duplicates not in (None, "first", "last", "mean"):
            raise ValueError(f"--duplicates takes first, last or mean, not {self.duplicates!r}.")
        if self.encoding is not None:
            try:
                b"text".decode(self.encoding, "replace")
            except (LookupError, ValueError):
                raise ValueError(
                    f"--encoding {self.encoding!r} is not a text encoding. Try utf-8, utf-16, cp1252 or shift_jis."
                ) from None

    @property
    def periods(self) -> tuple[float | None, ...]:
        """Those of the first outputs."""
        return self.wrap if isinstance(self.wrap, tuple) else (self.wrap,)

    def idle(self, fields: Iterable[str], where: str, strict: bool, remedy: str = "Leave it out") -> list[str]:
        """Report the `fields` that are set although they can have no effect `where`, such as "on a workbook".

        Each gets a note. With `strict`, the first is an error that ends in the `remedy`.
        """
        notes = []
        for name in fields:
            setting = getattr(self, name)
            if setting is not None and setting is not False:  # a header_row of 0 counts as set
                notes.append(f"--{name.replace('_', '-')} has no effect {where}.")
        if notes and strict:
            raise ValueError(f"{notes[0]} {remedy}.")
        return notes

    def idle_without(self, time: Sequence[str] | None, strict: bool) -> list[str]:
        """Report, as `idle` does, the fields that need stamps, if `time` names no column."""
        if time:
            return []
        return self.idle(_TIME_FIELDS, "without --time", strict, "Leave it out, or name the stamps with --time")


AUTOMATIC = Dialect()
