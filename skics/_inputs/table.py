"""A user's table, read once, and the one way to find a column in it."""

import difflib
import unicodedata
from numbers import Integral

import pandas as pd

from skics._core.arrays import Data
from skics._core.messages import listing
from skics._inputs.containers import as_series, as_table, column_at, column_labels, take_columns


class Table:
    """The result of `as_table` as `native`, with its `labels` if it is a data frame.

    `name` is the argument that it was given as.
    """

    def __init__(self, given: Data, name: str = "X") -> None:
        self.native, self.name = as_table(given), name
        self.labels, self.shape = column_labels(self.native), self.native.shape
        self._series: dict[int, pd.Series] = {}

    def series(self, position: int) -> pd.Series:
        """Return a column as `as_series` does, converting it only once."""
        if position not in self._series:
            self._series[position] = as_series(column_at(self.native, position))
        return self._series[position]

    def column(self, key: object, argument: str) -> pd.Series:
        """Return the column that `find` finds."""
        return self.series(self.find(key, argument))

    def listed(self, value: Data, argument: str) -> Data:
        """Return the columns that a list of names stands for, and anything else as it is."""
        is_short = isinstance(value, list | tuple) and 0 < len(value) != self.shape[0]
        if is_short and all(isinstance(item, str) for item in value):
            return take_columns(self.native, [self.find(name, argument) for name in value])
        return value

    def has(self, name: str) -> bool:
        """Tell whether `find` would find some column of that name."""
        return any(_normal(str(label)) == _normal(name) for label in self.labels or [])

    def label(self, position: int) -> str:
        """Return what to call a column."""
        return str(position if self.labels is None else self.labels[position])

    def find(self, key: object, argument: str) -> int:
        """Return the position that an argument gives, or that of the column it names."""
        if len(self.shape) != 2:
            raise ValueError(f"{argument} needs a 2-D {self.name}; got shape {self.shape}.")
        if isinstance(key, str):
            return self._named(key, argument)
        if not isinstance(key, Integral) or isinstance(key, bool):
            raise ValueError(
                f"{argument} must be one column's name or position in {self.name}; got "
                f"{type(key).__name__}." + " To pass the ids, use groups=." * ("groups" in argument)
            )
        if not -self.shape[1] <= int(key) < self.shape[1]:
            raise ValueError(
                f"{argument}={key} is out of range: {self.name} has {self.shape[1]} columns. Pass "
                "a position counted from 0, or a column name."
            )
        return int(key) % self.shape[1]

    def _named(self, name: str, argument: str) -> int:
        """Find the column of that name, but for a byte-order mark or its Unicode form."""
        if (labels := self.labels) is None:
            raise ValueError(
                f"{argument} names {name!r}, but {self.name} has no column names. Pass a data "
                "frame. In a Pipeline, call set_output(transform='pandas') on it."
            )
        found = [at for at, label in enumerate(labels) if label == name] or [
            at for at, label in enumerate(labels) if _normal(str(label)) == _normal(name)
        ]
        if len(found) == 1:
            return found[0]
        if found:
            raise ValueError(
                f"{argument} names {name!r}, but {self.name} has {len(found)} such columns. Keep "
                "exactly one."
            )
        folded = {str(label).casefold(): label for label in labels}
        nearest = [folded[key] for key in difflib.get_close_matches(name.casefold(), folded)]
        hint = f"{'The nearest are' if nearest else 'Its columns are'} {listing(nearest or labels)}"
        if len(labels) == 1:
            hint += (
                "; with only one, the file may have been read with the wrong separator or header"
            )
        if any(str(label).endswith(f"__{name}") for label in labels):
            hint += ". In a ColumnTransformer, set verbose_feature_names_out=False"
        fault = f"{argument} names {name!r}, which is not a column of {self.name}"
        if argument == "groups_column":
            fault = f"{argument}={name!r} must name a column of {self.name}"
        raise ValueError(f"{fault}. {hint}.")


def _normal(name: str) -> str:
    return unicodedata.normalize("NFKC", name).lstrip("\ufeff")
