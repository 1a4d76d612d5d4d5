"""Folds that hold equally many clusters."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from skics._core.arrays import Array, Data
from skics._core.checks import check_count, check_flag, check_indexes, check_lengths
from skics._core.clusters import Clusters
from skics._core.docstrings import public, shared_docs
from skics._inputs.containers import as_array, as_table, columns_of
from skics._inputs.ids import MISSING, factorize
from skics._inputs.membership import read_codes
from skics._inputs.numeric import narrowed
from skics._inputs.survival import from_records
from skics._resampling.sampler import generator, read_seed


@public("skics.model_selection")
@shared_docs
class ClusterKFold(BaseCrossValidator):
    """Split into folds of whole clusters, with equally many clusters of like sizes in each.

    scikit-learn's ``GroupKFold`` balances the rows, so one large cluster can fill a fold. The mean
    of the folds' scores then counts that cluster as if it were many.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds, from 2 to the number of clusters.
    stratify : bool, default=False
        Balance the clusters' mean outcomes, before their sizes. For classes that is the share of
        the rarest class, and for times to an event the share of events.
    n_repeats : int, default=1
        How many times to deal the clusters out afresh.
    random_state : int, RandomState, Generator or None, default=0
        Seeds the dealing. With an integer, every call of ``split`` gives the same folds.

    See Also
    --------
    skics.model_selection.compare_models : Cross-validated scores with standard errors.
    skics.model_selection.ClusterSearchCV : A grid search by those scores.

    Notes
    -----
    The clusters are sorted by size, with ties in random order. Each run of ``n_splits`` clusters
    is then dealt to the folds, in random order. The folds do not depend on the order of the rows.

    References
    ----------
    {bayle_2020}

    Examples
    --------
    >>> from skics import datasets, model_selection
    >>> pups = datasets.load_rat_pups()
    >>> folds = model_selection.ClusterKFold(3).split(pups.data, groups=pups.groups)
    >>> [pups.groups.iloc[test].nunique() for train, test in folds]
    [9, 9, 9]
    """

    __metadata_request__split: ClassVar = {"groups": True}

    def __init__(
        self,
        n_splits: int = 5,
        *,
        stratify: bool = False,
        n_repeats: int = 1,
        random_state: Any = 0,
    ) -> None:
        check_count("n_splits", n_splits, 2)
        check_flag("stratify", stratify)
        check_count("n_repeats", n_repeats, 1)
        self.n_splits = n_splits
        self.stratify = stratify
        self.n_repeats = n_repeats
        self.random_state = random_state

    def get_n_splits(self, X: Data = None, y: Data = None, groups: Data = None) -> int:
        """Return the number of splits.

        Parameters
        ----------
        X, y, groups : default=None
            Ignored.

        Returns
        -------
        n_splits : int
            The number of folds times the number of repeats.
        """
        return self.n_splits * self.n_repeats

    def split(self, X: Data, y: Data = None, groups: Data = None) -> Iterator[tuple[Array, Array]]:
        """Generate the positions of the training rows and of the held-out rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Only its number of rows is used.
        y : array-like of shape (n_samples,), or (n_samples, 2) for times and events, default=None
            The outcome, which only ``stratify`` needs.
        groups : array-like of shape (n_samples,)
            Each row's cluster id. It is required.

        Yields
        ------
        train, test : ndarray of int
            The rows of one split; fold after fold, and then repeat after repeat.
        """
        clusters = self._clusters(X, groups)
        keys = [clusters.sizes, *(_mean_outcomes(y, clusters) if self.stratify else [])]
        seed = read_seed(self.random_state, "random_state")
        for repeat in range(self.n_repeats):
            folds = _deal(keys, self.n_splits, generator(seed, repeat))[clusters.codes]
            for fold in range(self.n_splits):
                yield np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)

    def get_metadata_routing(self) -> Any:
        """Return the metadata that ``split`` requests.

        Returns
        -------
        routing : MetadataRequest
            It requests ``groups``.
        """
        return super().get_metadata_routing()

    def _clusters(self, X: Data, groups: Data) -> Clusters:
        if groups is None:
            raise ValueError(
                "ClusterKFold got no cluster ids. Pass groups= to the search or cross-validation; "
                "with metadata routing on, cross_validate takes params={'groups': ...}."
            )
        clusters = Clusters(read_codes(groups))
        if X is not None:
            check_indexes(X=X, groups=groups)
            check_lengths(X=as_table(X).shape[0], groups=len(clusters.codes))
        if clusters.count < self.n_splits:
            raise ValueError(
                f"groups has {clusters.count} cluster(s), of n_samples={len(clusters.codes)} rows, "
                f"which is fewer than the n_splits={self.n_splits} folds. Use no more folds than "
                "clusters."
            )
        return clusters


def _deal(keys: list[Array], n_folds: int, rng: np.random.Generator) -> Array:
    """Return each cluster's fold. The last key sorts first, and the largest values lead."""
    n_clusters = len(keys[0])
    order = np.lexsort([rng.random(n_clusters), *keys])[::-1]
    runs = np.tile(np.arange(n_folds), (-(-n_clusters // n_folds), 1))
    folds = np.empty(n_clusters, dtype=np.intp)
    folds[order] = rng.permuted(runs, axis=1).ravel()[:n_clusters]
    return folds


def _mean_outcomes(y: Data, clusters: Clusters) -> list[Array]:
    """Return the keys that stratify.

    Whole numbers may be classes or counts, so they get the keys of both. The rarest count is in
    few clusters, which leaves all the others to be sorted by their means.
    """
    if y is None:
        raise ValueError("stratify=True needs the outcome. Pass y, even if a formula names it.")
    *_, column = columns_of(as_table(from_records(y)))  # of times and events, the events
    values = narrowed(as_array(column))
    check_lengths(groups=len(clusters.codes), y=len(values))
    codes, keys = factorize(values)[0], []
    is_known, is_numeric = codes != MISSING, values.dtype.kind in "biuf"
    if is_numeric:
        order = np.argsort(values)  # so that no sum depends on the order of the rows
        sums = np.bincount(clusters.codes[order], np.where(is_known, values, 0)[order])
        keys.append(sums / np.maximum(clusters.sum(is_known), 1))
    if not is_numeric or (values[is_known] % 1 == 0).all():
        keys.append(clusters.mean(codes == np.bincount(codes[is_known]).argmin()))
    return keys
