"""Cross-validated scores of some estimators, with standard errors and paired contrasts."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from sklearn import config_context

from skics._core.arrays import Data
from skics._core.docstrings import shared_docs
from skics._core.messages import collect_warnings, warn_once_each
from skics._resampling.parallel import check_parallel
from skics.exceptions import MissingGroupsWarning
from skics.model_selection._candidates import named_candidates
from skics.model_selection._evaluate import evaluate
from skics.model_selection._measures import read_measures
from skics.model_selection._rows import Rows
from skics.model_selection._scores import ModelScores, scores_of
from skics.model_selection._splits import read_splits
from skics.model_selection._study import read_study


@shared_docs
def compare_models(
    estimators: Any,
    X: Data,
    y: Data = None,
    *,
    groups: Data,
    scoring: Any = None,
    cv: Any = 5,
    weighting: str = "cluster",
    n_jobs: int | None = None,
    **row_arguments: Data,
) -> ModelScores:
    r"""Score estimators on clusters that they were not fitted to, with standard errors.

    The ids go to whatever in an estimator takes them, with metadata routing on or off. Any other
    estimator is fitted as it is, so weighted and unweighted fits can be compared. All are fitted
    and scored on the rows that all can use.

    Parameters
    ----------
    estimators : estimator, or dict of estimators by name
        Ours, scikit-learn's, Pipelines or searches. They are cloned. One that fails gets NaN and a
        warning.
    {selection_data}
    {selection_options}
    **row_arguments
        ``sample_weight``, ``cluster_size``, ``trials``, ``exposure``, ``entry``, ``members``,
        ``strata`` or ``censoring_by``, as arrays or the names of columns. They apply to both the
        fits and the scores.

    Returns
    -------
    scores : ModelScores
        Indexed by model, and then by measure if ``scoring`` is a list or a dict. ``contrast`` gives
        the paired differences.

    See Also
    --------
    skics.model_selection.ClusterSearchCV : A grid search by these scores.
    skics.model_selection.ClusterKFold : Folds with equally many clusters.
    skics.Estimates : Estimates with their contrasts, tests and plots.

    Notes
    -----
    Let :math:`L_i` be cluster :math:`i`'s mean loss under the model that did not see it. The score
    is the mean of the :math:`L_i`, with the CR2 standard error of a mean. The interval is for the
    error, on new clusters, of the models that were fitted. A score that is no mean of losses, such
    as an area under the ROC curve, is averaged over the folds, which are then taken as independent.

    References
    ----------
    {bayle_2020}

    Examples
    --------
    >>> import skics
    >>> visits = skics.datasets.load_pbc_visits().frame
    >>> Linear = skics.ClusterWeightedLinearRegression
    >>> models = {name: Linear(formula=f"log_bili ~ {name}") for name in ("age", "albumin")}
    >>> scores = skics.model_selection.compare_models(models, visits, groups="id")
    >>> scores.contrast()[["estimate", "std_error"]].round(2)
                   estimate  std_error
    model
    albumin - age      0.28       0.04
    """
    check_parallel(n_jobs, 0)
    with as_one_analysis():
        candidates = named_candidates(estimators)
        measures = read_measures(scoring, candidates, y)
        study = read_study(
            candidates, Rows.read(X, y, {"groups": groups, **row_arguments}), weighting
        )
        if not study.truth.membership.has_ids:
            raise ValueError("groups is required. Pass the cluster ids, or their column's name.")
        splits = read_splits(cv, study, candidates)
        found = evaluate(study, candidates, measures, splits, weighting, n_jobs)
        return scores_of(found, has_several(scoring))


def has_several(scoring: Any) -> bool:
    """Tell whether the scores are to be known by their names, even if there is only one."""
    return isinstance(scoring, list | tuple | set | Mapping)


@contextmanager
def as_one_analysis() -> Iterator[None]:
    """Give each distinct warning once, and leave routing to the few calls that need it."""
    with collect_warnings() as notices, config_context(enable_metadata_routing=False):
        yield
    # Where no ids came, the search has said so before any of its fits.
    of_ids = [notice for notice in notices if notice[0] is MissingGroupsWarning]
    warn_once_each(notice for notice in notices if notice not in of_ids or notice == of_ids[0])
