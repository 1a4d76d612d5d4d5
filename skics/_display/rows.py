"""Rows that know what they are about, so that tables can be set side by side."""

from typing import Any, NamedTuple

import pandas as pd

from skics._display.text import indented, journal_table


class KeyedRow(NamedTuple):
    """A row of a journal's table. Its keys are plain values, which no label changes.

    Attributes
    ----------
    variable : what its heading is about.
    level : which row under that heading it is; None for the heading's own row.
    """

    variable: Any
    level: Any
    label: str
    cells: list[str]


class Keyed(NamedTuple):
    """What a report needs to join others.

    Attributes
    ----------
    kind : "coefficients" or "estimates", which have no rows in common.
    counts : the numbers of rows, members and clusters, by those names, where they are known.
    outcome : what they are of, without the numbers of events, which vary with the rows.
    """

    kind: str
    rows: list[KeyedRow]
    columns: list[str]
    counts: dict[str, int]
    outcome: str

    def to_plain(self) -> dict[str, Any]:
        """Return it as a pickle may hold it."""
        return self._asdict() | {"rows": [tuple(row) for row in self.rows]}

    @classmethod
    def from_plain(cls, stored: dict[str, Any]) -> "Keyed":
        return cls(**stored)._replace(rows=[KeyedRow(*row) for row in stored["rows"]])


def table_of_rows(rows: list[KeyedRow], columns: list[str]) -> pd.DataFrame:
    """Tabulate rows, with the levels set in under their headings."""
    labels = (row.label if row.level is None else indented(row.label) for row in rows)
    return journal_table(
        [(label, row.cells) for label, row in zip(labels, rows, strict=True)], columns
    )
