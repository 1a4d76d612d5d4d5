"""How public objects present themselves: shared docstring entries, and public module paths."""

import re
import textwrap
from collections.abc import Callable
from typing import TypeVar

from skics._core.references import REFERENCES

Documented = TypeVar("Documented")

_ENTRIES = REFERENCES | {
    "weights_note": r"""
Here :math:`w_{ij}` is the weight of row :math:`j` in cluster :math:`i`, scaled so that all sum to
one. By default it is :math:`1/(M N_i)` for :math:`M` clusters of sizes :math:`N_i`, and the
estimand is then that of a typical member of a typical cluster.""",
    "sandwich_note": r"""
The default covariance, CR0, is the cluster sandwich :math:`A^{-1} (\sum_i s_i s_i') A^{-1}`,
where :math:`s_i` is cluster :math:`i`'s weighted score and :math:`A` is the Hessian. Its tests
use the normal distribution. CR1, CR1S and CR3 use :math:`t` on :math:`M - 1` degrees of freedom
for :math:`M` clusters, and CR2 uses Satterthwaite's. :ref:`methods` gives each correction.""",
    "extension_note": """
CR2 for this model is our own extension of the least-squares correction. Its simulated error
rates are in :ref:`validation`.""",
    "curve_note": r"""
The variance is the sum of the clusters' squared influences, corrected as ``cov_type`` says. CR0
uses the normal distribution, CR2 uses :math:`t` with Satterthwaite's degrees of freedom at each
time, and the others use :math:`t` on :math:`M - 1`. See :ref:`methods`.""",
    "correlation_note": r"""
The standard error is from the delete-one-cluster jackknife. Unlike Lorenz and others, we form the
test and the confidence interval from Fisher's :math:`z = \mathrm{artanh}\, r`, with :math:`t` on
:math:`M - 1` degrees of freedom. See :ref:`validation`.""",
    "standardisation_note": r"""
The estimate is :math:`\hat\mu(a) = \sum_{ij} w_{ij} m_{ij}(a)`, where :math:`m_{ij}(a)` is a
row's prediction with the column set to :math:`a`, and the weights :math:`w_{ij}` of the fit are
scaled to sum to one. This is standardisation, or g-computation. The variance is the sum of the
clusters' squared influences, which include the sampling of the covariates as well as of the
coefficients. The degrees of freedom are the model's for the gradient of :math:`\hat\mu(a)`. See
:ref:`methods`.""",
    "trial_note": """
The cluster average uses the weights :math:`1/N_i`, and the participant average uses equal
weights. Kahan and others define these two estimands. Unlike Li and others, we use influence
functions and not a jackknife of refits; see :ref:`validation`.""",
    "level_mean_note": r"""
A level's mean is :math:`\sum w_{ij} x_{ij} / \sum w_{ij}` over its rows. By default
:math:`w_{ij} = 1/(K_i N_{ia})`, where cluster :math:`i` holds :math:`K_i` levels, and
:math:`N_{ia}` rows of that row's level.""",
    "rank_score_note": r"""
Cluster :math:`i`'s score for level :math:`a` is
:math:`S_{ia} = \sum_j w_{ij} \{1(by_{ij} = a) - p_a\} (R_{ij} - 1/2)`, where :math:`R_{ij}` is
the weighted mid-rank and :math:`p_a` is the level's share of the weight.""",
    "groups_column": """
groups_column : str or int, default=None
    The name or position of a column of ``X`` that holds the cluster ids. That column is not a
    feature, and ``predict`` takes ``X`` with or without it. Needs no metadata routing.""",
    "weighting": """
weighting : {"cluster", "observation", "first"}, default="cluster"
    Whom the fit describes: a typical member of a typical cluster (each row weighs one over its
    cluster's size), a typical row, or each cluster's first row.""",
    "formula": """
formula : str, default=None
    Such as ``"y ~ sex * dose + bs(age, df=4)"``, in formulaic's language. ``X`` is then a data
    frame, and an argument such as ``groups`` may be a column's name. A formula is code: never take
    one from an untrusted source.
{nan_policy}""",
    "common_parameters": """
fit_intercept : bool, default=True
    Whether to fit an intercept.
{model_parameters}""",
    "model_parameters": """
{formula}
alpha : float, default=0.0
    A ridge penalty, which adds ``alpha / 2`` times the sum of the squared coefficients to the
    weighted loss. Columns are not standardised. Above 0, there are no tests or intervals.
{weighting_and_covariance}""",
    "weighting_and_covariance": """
{weighting}
cov_type : {"CR0", "CR1", "CR1S", "CR2", "CR3"} or None, default="CR0"
    The cluster sandwich covariance; None skips it. Use "CR2" unless hundreds of clusters
    inform every term.
{groups_column}""",
    "solver_parameters": """
max_iter : int, default=100
    The most Newton steps to take.
tol : float, default=1e-8
    Stop when a step moves the linear predictor by less than this, in root mean square (for
    Huber, in units of the scale).""",
    "common_attributes": """
params_ : ndarray of shape (n_params,)
    The intercept, if fitted, then the coefficients; outcome after outcome.
{data_attributes}""",
    "data_attributes": """
n_clusters_ : int
    The number of clusters.
cluster_sizes_ : ndarray of shape (n_clusters,)
    The members of each cluster, in the order of the sorted ids.
n_omitted_ : int
    The number of rows dropped for missing values.
n_features_in_ : int
    The number of features, not counting ``groups_column``. With a formula, the columns it makes.
feature_names_in_ : ndarray of shape (n_features,)
    Their names, if there is a formula or ``X`` had names that are all strings.
columns_in_ : ndarray of shape (n_columns,)
    With a formula, the names of the columns of ``X`` itself.""",
    "data": """
X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
    The features, and the ids too if ``groups_column`` is set. With a formula, any data frame.
y : array-like of shape (n_samples,), default=None
    The outcome, unless the formula names it. Least squares also takes (n_samples, n_targets),
    and a model of times takes two columns, time and then event or cause.
groups : array-like of shape (n_samples,), default=None
    Each row's cluster id. Without ids, each row is a cluster and a warning says so.
{sample_weight}
{cluster_size}""",
    "selection_data": """
X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
    An estimator with no formula gets all its columns, but for those that another argument names
    and those of the outcome, whether a formula names them or ``y`` was taken from them.
y : array-like of shape (n_samples,), or (n_samples, n_targets), default=None
    The outcome, unless a formula names it. For times to an event, a time and then an event.
groups : array-like of shape (n_samples,), or str
    Each row's cluster id, or the name of their column.""",
    "selection_options": """
scoring : str, scorer, list of str, or dict of scorers, default=None
    Any of scikit-learn's, ``"neg_mean_pinball_loss"`` or ``"concordance"``. None suits the
    estimator: absolute error for Huber, the pinball loss for a quantile, the deviance for Poisson
    and Gamma, squared error for other regressors, log loss for a classifier with probabilities, and
    concordance for survival.
cv : int, splitter, or list of splits, default=5
    An integer means ``ClusterKFold``. Splits that cut through a cluster are refused.
weighting : {"cluster", "observation", "first"}, default="cluster"
    Whom the score describes, for every candidate alike. Each is fitted with its own weighting,
    though "first" leaves out a cluster whose first row is incomplete from the fits too.
n_jobs : int, default=None
    The number of joblib workers. It does not change the result.""",
    "row_arguments": """
{sample_weight}
{cluster_size}
{trials}
{exposure}
{entry}
{members}
{strata}
{censoring_by}""",
    "time_and_event": """
time : array-like of shape (n_samples,)
    When each row had its event, or was censored.
event : array-like of shape (n_samples,)
    1 or True for an event, and 0 or False for censoring.""",
    "time_and_cause": """
time : array-like of shape (n_samples,)
    When each row had its first event, or was censored.
cause : array-like of shape (n_samples,)
    Each row's cause, or the label that means censoring.""",
    "censored": """
censored : label, default=None
    The label that means censoring. None means 0 for whole numbers. For a Categorical it means the
    first level, with a warning unless the levels are ordered. Plain text needs it.""",
    "event_of_interest": """
event_of_interest : label, default=1
    The cause whose incidence is wanted. All other causes compete with it.""",
    "ties": """
ties : {"efron", "breslow"}, default="efron"
    How the partial likelihood treats events at the same time.""",
    "no_entry": """
entry : None
    Delayed entry is refused.""",
    "times_and_strata": """
times : float or array-like of shape (n_times,)
    On the scale of the fit. After the last event, a curve stays level.
strata : array-like of shape (n_samples,), or str, default=None
    Each row's stratum, if the fit had strata; with a formula, it may be a column's name.""",
    "returns_self": """
Returns
-------
self : object
    The fitted estimator.""",
    "labels": """
labels : dict, default=None
    The text to show for columns and their levels, as in ``{"trt": "Arm", ("trt", 0): "Placebo"}``.
    A key may also be a name from ``summary``. One dict may serve all tables and plots.""",
    "fit_params": """
**fit_params
    Further arguments of the model's ``fit``, such as ``sample_weight`` or ``trials``.""",
    "effects_estimator": """
estimator : a cluster-weighted regression model, or a Pipeline that ends in one
    It is cloned. Its ``cov_type`` gives the standard errors.""",
    "X_y_groups": """
X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
    The features, or the frame that a formula reads.
y : array-like of shape (n_samples,), default=None
    The outcome, unless the formula names it.
groups : array-like of shape (n_samples,), or str
    Each row's cluster id, or with a formula a column's name. Required, unless the model has a
    ``groups_column``.""",
    "new_X": """
X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
    The features, with or without ``groups_column``; or the columns that the formula reads.""",
    "confidence_level": """
confidence_level : float, default=0.95
    Between 0 and 1.""",
    "exponentiate": """
exponentiate : bool, default=False
    Give estimates and confidence intervals as ratios: of odds, risks, rates, means or hazards; or,
    where a formula's left side is a logarithm, of geometric means or of quantiles. Standard errors
    and tests stay on the log scale.""",
    "x": """
x : array-like of shape (n_samples,)
    The values.""",
    "categories": """
x : array-like of shape (n_samples,)
    Each row's category. Levels are sorted, but a Categorical keeps its order.""",
    "level_weighting": """
{names}
weighting : {"level", "cluster", "observation", "first"}, default="level"
    "level" shares a cluster's weight equally among the levels that it holds, so their sizes
    within it may be informative too. The others weight rows as the regression models do.
{amounts}""",
    "x_or_table": """
x : array-like of shape (n_samples,) or (n_samples, n_columns)
    The values. Each column of a table is treated by itself.""",
    "x_and_y": """
x, y : array-like of shape (n_samples,)
    Two values for each row.""",
    "groups": """
groups : array-like of shape (n_samples,)
    Each row's cluster id.""",
    "by": """
by : array-like of shape (n_samples,)
    Each row's level, which may vary within clusters or between them. Levels are sorted, but a
    Categorical keeps its order.""",
    "nan_policy": """
nan_policy : {"raise", "omit"}, default="raise"
    Whether a missing value or id is an error, or drops its row before sizes are counted.""",
    "names": """
{groups}
data : data frame, default=None
    With it, any argument that goes with the rows may be the name of one of its columns.""",
    "amounts": """
{sample_weight}
{cluster_size}
{nan_policy}""",
    "common": """
{names}
weighting : {"cluster", "observation", "first"}, default="cluster"
    Describe a typical member of a typical cluster, a typical row, or clusters' first rows.
{amounts}""",
    "per_column": """
value : float, or ndarray or Series of shape (n_columns,)
    A Series for a pandas DataFrame.""",
    "alternative": """
alternative : {"two-sided", "less", "greater"}, default="two-sided"
    The alternative hypothesis.""",
    "test_options": """
{alternative}
{common}""",
    "correlation": """
result : TestResult
    As in scipy, ``statistic`` is the correlation itself, as is ``estimate``. The p-value and the
    interval use Fisher's z, a cluster jackknife standard error and the t distribution.""",
    "column_summary": """
Parameters
----------
{x_or_table}
{common}

Returns
-------
{per_column}""",
    "correlation_test": """
Parameters
----------
{x_and_y}
{alternative}
variance : {"auto", "robust", "pooled"}, default="auto"
    "robust" is the jackknife's. "pooled" tests independence with the variance that it implies,
    which the interval then allows for too. "auto" pools when both columns are skewed, as two rare
    events are, because the jackknife's is then often too small.
{common}

Returns
-------
{correlation}""",
    "ranking": """
Parameters
----------
{x_or_table}
{common}

Returns
-------
ranks : ndarray or DataFrame, shaped as ``x``
    NaN for omitted rows.""",
    "variance": """
variance : {"auto", "robust", "pooled"}, default="auto"
    "robust" takes the variance from the clusters' own scores, which fails when events are rare.
    "pooled" takes it from all residuals at once, and gives a chi-square statistic. "auto" pools
    where the score is skewed.""",
    "scale": """
scale : {"difference", "ratio", "odds_ratio"}, default="difference"
    A ratio is tested on the log scale, where its ``std_error`` stays.""",
    "plot_options": """
{ax}
scale : {"difference", "ratio", "odds_ratio"} or None, default=None
    Draw the contrasts on this scale. None draws the estimates themselves.
{confidence_level}
kind : {"auto", "forest", "line"}, default="auto"
    A row for each estimate, or a curve with a band for each subgroup. "auto" draws curves along a
    numeric ``by``, or along six or more times.
{labels}
**style
    Passed to matplotlib, such as ``color``.

Returns
-------
ax : matplotlib Axes
    Where it was drawn.""",
    "within_and_times": """
within : str or int, default=None
    The name or position of a column of ``X`` whose subgroups are averaged apart, each over its own
    rows with the weights of the whole fit.
times : float or array-like of shape (n_times,), default=None
    When to estimate survival for a Cox model, or the incidence for a Fine-Gray model.""",
    "own_cov_type": """
cov_type : {"CR0", "CR1", "CR1S", "CR2", "CR3"}, default="CR0"
    As for the models. "CR2" has degrees of freedom that allow for few clusters.""",
    "curve_options": """
by : array-like of shape (n_samples,), default=None
    Each row's level, which gets a curve of its own. Rows keep the weights of their whole clusters.
{entry}
{members}
{own_cov_type}
{common}""",
    "tests_by_term": """
table : DataFrame of shape (n_terms + 1, 4)
    Columns ``statistic, df, df_denominator, pvalue`` of an F test, for each term and for "all".""",
    "y_true": """
y_true : array-like of shape (n_samples,)
    Two labels, such as 0 and 1.""",
    "pos_label": """
pos_label : label, default=None
    The label of ``y_true`` that is the event. None means the later in sorted order, with a warning
    if the labels are text.""",
    "cr2_by_default": """
cov_type : {"CR0", "CR1", "CR1S", "CR2", "CR3"}, default="CR2"
    As for the models. "CR2" has degrees of freedom that allow for few clusters.""",
    "ax": """
ax : matplotlib Axes, default=None
    Where to draw; None makes a new figure.""",
    "step_options": """
{ax}
confidence_level : float or None, default=0.95
    The level of the band; None leaves it out.
**line_style
    Passed to ``Axes.step``, such as ``label`` or ``color``.

Returns
-------
lines : list of Line2D
    The steps.""",
    "rng": """
rng : int, Generator, RandomState or None, default=None
    Seeds the draws.""",
    "draw_options": """
{rng}
n_jobs : int, default=None
    The number of joblib workers. It does not change the result.
verbose : int, default=0
    Show a progress bar if above 0.""",
    "no_weights": """
{groups}
weighting, sample_weight, cluster_size
    Refused unless left as they are. To use weights, put them in ``data``.
{nan_policy}""",
}


def share_entry(name: str, heading: str, text: str) -> None:
    """Add an entry that is declared elsewhere."""
    _ENTRIES[name] = f"{heading}\n{textwrap.indent(textwrap.fill(text, 88), '    ')}"


def _expand(text: str) -> str:
    def entry(match: re.Match[str]) -> str:
        return textwrap.indent(_expand(_ENTRIES[match[2]].strip()), match[1])

    return re.sub(r"^( *)\{(\w+)\}$", entry, text, flags=re.MULTILINE)


def shared_docs(documented: Documented) -> Documented:
    """Replace each line of a docstring that reads ``{name}`` by the shared entry."""
    documented.__doc__ = documented.__doc__ and _expand(documented.__doc__)
    return documented


def public(module: str) -> Callable[[Documented], Documented]:
    """Make a class known by its public module, which is then the one that pickles name."""

    def rename(kind: Documented) -> Documented:
        kind.__module__ = module
        return kind

    return rename
