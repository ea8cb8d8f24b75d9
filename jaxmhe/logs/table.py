"""The chosen columns of a file, in the one form that every format is read into."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class LabelColumn(NamedTuple):
    """A column of a few texts that recur, such as the tags of a long table."""

    name: str
    texts: list[str]  # each text once
    codes: NDArray[np.int32]  # each row's position in `texts`


@dataclass(frozen=True)
class Table:
    """The chosen columns of a file, row for row."""

    names: tuple[str, ...]
    columns: list[np.ndarray]  # of numbers, with NaN where missing, or of texts that have not been read as numbers
    rows: NDArray[np.int64]  # the file's own row numbers
    time_names: tuple[str, ...]  # the chosen time columns, or else those that look like stamps
    time_cells: np.ndarray  # one stamp a row, empty where missing; of the first rows only if no column was chosen
    tag_names: tuple[str, ...]  # the chosen columns of tags
    labels: list[LabelColumn]  # the chosen tags if there are any, and then the columns that might be tags
    notes: list[str]
    decimal: str | None  # the decimal mark that the file's numbers show
    serial_1970: int  # the file's serial day on which 1970 began
    outputs: int = 1  # how many of the first columns are measurements

    @property
    def values(self) -> NDArray[np.float64]:
        """The columns, once they are numbers, in the shape (rows, names)."""
        return np.reshape(self.columns, (len(self.columns), len(self.rows))).T

    def select(self, kept: NDArray[np.intp]) -> "Table":
        """Keep the rows with these rising indices."""
        return replace(
            self,
            columns=[column[kept] for column in self.columns],
            rows=self.rows[kept],
            time_cells=self.time_cells[kept[kept < len(self.time_cells)]],
            labels=[labels._replace(codes=labels.codes[kept]) for labels in self.labels],
        )

    def split(self) -> list["Table"]:
        """Make a table of each column."""
        pairs = zip(self.names, self.columns, strict=True)
        return [replace(self, names=(name,), columns=[column]) for name, column in pairs]
