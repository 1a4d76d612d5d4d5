"""X, y and the arguments that go with their rows, read together."""

from dataclasses import dataclass
from functools import cached_property

from skics._core.arrays import Data
from skics._inputs.features import Features, read_features
from skics._inputs.membership import Membership
from skics._inputs.tables import without_column


@dataclass(frozen=True)
class Dataset:
    """A table of features, with any ids in its column `position`, and its rows' other data."""

    table: Data
    position: int | None
    y: Data
    membership: Membership

    @property
    def n_rows(self) -> int:
        return self.table.shape[0]

    @cached_property
    def features(self) -> Features:
        """The checked numbers, for all rows."""
        return read_features(self.table, self.position)

    def without_ids(self) -> Data:
        """Return the features in the user's own container."""
        return without_column(self.table, self.position)
