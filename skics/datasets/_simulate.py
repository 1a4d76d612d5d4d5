"""Simulated clusters whose size is informative, with known marginal parameters."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.special import logit, ndtr, ndtri
from sklearn.utils import Bunch

from skics._core.arrays import EPS, Array
from skics._core.checks import check_count, check_number, check_option
from skics._resampling.sampler import generator, read_seed

_INTERCEPT = 1.0
_SLOPE = 0.5
_OUTLIER_FACTOR = 10.0
_THRESHOLDS = np.array([-1.0, 0.0, 1.0])
_MEAN_CENSORING_TIME = 2.0


def make_informative_clusters(
    n_clusters: int = 100,
    *,
    outcome: str = "continuous",
    mechanism: str = "latent",
    strength: float = 1.0,
    typical_size: int = 6,
    n_cluster_features: int = 1,
    n_row_features: int = 1,
    noise: str = "normal",
    contamination: float = 0.0,
    random_state: Any = None,
) -> Bunch:
    """Simulate ``y = 1 + X @ coef + cluster effect + error``, with low values in large clusters.

    The features are standard normal, and independent of all else. In a typical member of a typical
    cluster, the effect and the error have mean 0 and variance 1 each, under every mechanism.

    Parameters
    ----------
    n_clusters : int, default=100
        The number of clusters.
    outcome : {"continuous", "binary", "count", "ordinal", "survival"}, default="continuous"
        For the last four, the effect and the error are turned into a uniform variable by their
        known distributions, and that into the outcome. A logistic, Poisson, proportional-odds or
        Cox model then holds exactly for a typical member, whatever the shape of the noise. There
        are four ordinal levels, and about a third of the times are censored, independently.
    mechanism : {"latent", "size", "outcome"}, default="latent"
        "latent": the cluster effect also sets the rate of a Poisson size. "size": a uniform size
        comes first, and shifts the effect. "outcome": as with recurrent events, each row takes up
        a gap that grows with its outcome, and the rows that fit in the follow-up time are seen.
    strength : float, default=1.0
        How informative the size is; 0 for not at all.
    typical_size : int, default=6
        The mean size when ``strength`` is 0.
    n_cluster_features : int, default=1
        The number of features that are constant within a cluster.
    n_row_features : int, default=1
        The number of features that vary by row.
    noise : {"normal", "heavy", "skewed"}, default="normal"
        The errors are normal, Student's t on 3 degrees of freedom, or exponential.
    contamination : float, default=0.0
        The share of errors to multiply by 10.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the simulation.

    Returns
    -------
    bunch : Bunch
        ``data`` (n_samples, n_features), ``target``, ``groups`` and ``frame``, as in the loaders;
        and the true ``intercept`` and ``coef`` (n_features,) for a typical member of a typical
        cluster. A continuous outcome also has its true ``mean`` and ``variance``, and an ordinal
        one ``thresholds``. A survival ``target`` has the columns ``time`` and ``event``.

    See Also
    --------
    skics.datasets.load_pbc_visits : Repeated clinic visits.
    skics.datasets.load_rat_pups : Birth weights in litters.

    Examples
    --------
    >>> from skics import datasets, stats
    >>> made = datasets.make_informative_clusters(5000, random_state=0)
    >>> made.mean, round(stats.mean(made.target, groups=made.groups), 1)
    (1.0, 1.0)
    >>> bool(made.target.mean() < 0.7)
    True
    """
    check_count("n_clusters", n_clusters, 1)
    check_option("outcome", outcome, ("continuous", "binary", "count", "ordinal", "survival"))
    check_option("mechanism", mechanism, ("latent", "size", "outcome"))
    check_count("typical_size", typical_size, 2)
    check_count("n_cluster_features", n_cluster_features, 0)
    check_count("n_row_features", n_row_features, 0)
    check_option("noise", noise, ("normal", "heavy", "skewed"))
    check_number("contamination", contamination, 0, 1, with_low=True)
    check_number("strength", strength, 0, with_low=True)
    rng, tie = generator(read_seed(random_state, "random_state")), strength / np.hypot(1, strength)

    effects = rng.normal(size=n_clusters)
    if mechanism == "outcome":
        follow_up = rng.integers(1, 2 * typical_size, n_clusters) + 0.5
        most = int(2 * typical_size / (1 - 0.8 * tie))
        outcomes = effects[:, None] + _errors(rng, (n_clusters, most), noise, contamination)
        # The first gap always fits, and the gaps that fit are exchangeable, so a typical member
        # has the distribution of the first, which nothing has selected.
        gaps = np.minimum(1 + 0.8 * tie * np.tanh(outcomes), follow_up[:, None])
        seen = np.cumsum(gaps, axis=1) <= follow_up[:, None]
        sizes, random_part = seen.sum(axis=1), outcomes[seen]
    else:
        if mechanism == "latent":
            sizes = 1 + rng.poisson((typical_size - 1) * np.exp(-tie * effects - tie**2 / 2))
        else:
            sizes = rng.integers(1, 2 * typical_size, n_clusters)
            standard = _standard_sizes(sizes, typical_size)
            effects = np.sqrt(1 - tie**2) * effects - tie * standard
        random_part = effects.repeat(sizes) + _errors(rng, (sizes.sum(),), noise, contamination)

    groups = np.arange(n_clusters).repeat(sizes)
    of_clusters = rng.normal(size=(n_clusters, n_cluster_features))[groups]
    X = np.hstack([of_clusters, rng.normal(size=(len(groups), n_row_features))])
    names = [f"cluster_x{j}" for j in range(n_cluster_features)]
    names += [f"row_x{j}" for j in range(n_row_features)]
    coef = np.full(len(names), _SLOPE)
    data = pd.DataFrame(X, columns=names)
    truth: dict[str, Any] = {"intercept": _INTERCEPT, "coef": coef}
    if outcome == "continuous":
        columns = {"y": _INTERCEPT + X @ coef + random_part}
        variance = float(coef @ coef + 2 + contamination * (_OUTLIER_FACTOR**2 - 1))
        truth |= {"mean": _INTERCEPT, "variance": variance}
    else:
        errors = _error_scores(random_part - effects[groups], noise, contamination)
        if mechanism == "size":
            effects = _effect_scores(effects, typical_size, tie)
        uniform = ndtr((effects[groups] + errors) / np.sqrt(2))
        columns = _transformed(outcome, X @ coef, np.clip(uniform, EPS, 1 - EPS), rng)
    if outcome in ("ordinal", "survival"):
        truth["intercept"] = 0.0
    if outcome == "ordinal":
        truth["thresholds"] = _THRESHOLDS.copy()
    frame = data.assign(**columns, cluster=groups)
    target = frame["y" if "y" in columns else list(columns)].copy()
    return Bunch(data=data, target=target, groups=frame["cluster"].copy(), frame=frame, **truth)


def _transformed(
    outcome: str, eta: Array, uniform: Array, rng: np.random.Generator
) -> dict[str, Array]:
    """Return each row's quantile of the outcome's distribution given its features."""
    from scipy.stats import poisson

    if outcome == "binary":
        return {"y": (_INTERCEPT + eta + logit(uniform) > 0).astype(int)}
    if outcome == "count":
        return {"y": poisson.ppf(uniform, np.exp(_INTERCEPT + eta)).astype(int)}
    if outcome == "ordinal":
        return {"y": np.searchsorted(_THRESHOLDS, eta + logit(uniform))}
    time = -np.log1p(-uniform) * np.exp(-eta)
    censoring = rng.exponential(_MEAN_CENSORING_TIME, len(time))
    return {"time": np.minimum(time, censoring), "event": (time <= censoring).astype(int)}


def _standard_sizes(sizes: Array, typical_size: int) -> Array:
    return (sizes - typical_size) / np.sqrt(typical_size * (typical_size - 1) / 3)


def _effect_scores(effects: Array, typical_size: int, tie: float) -> Array:
    """Make standard normal the effects of the "size" mechanism, which are a mixture over sizes."""
    centres = -tie * _standard_sizes(np.arange(1, 2 * typical_size), typical_size)
    return ndtri(sum(ndtr((effects - at) / np.sqrt(1 - tie**2)) for at in centres) / len(centres))


def _error_scores(errors: Array, noise: str, contamination: float) -> Array:
    """Make the result of `_errors` standard normal."""
    below = {
        "normal": ndtr,
        "heavy": lambda e: special.stdtr(3, e * np.sqrt(3)),
        "skewed": lambda e: -np.expm1(-np.maximum(e + 1, 0)),
    }[noise]
    return ndtri(
        (1 - contamination) * below(errors) + contamination * below(errors / _OUTLIER_FACTOR)
    )


def _errors(
    rng: np.random.Generator, shape: tuple[int, ...], noise: str, contamination: float
) -> Array:
    if noise == "normal":
        errors = rng.normal(size=shape)
    elif noise == "heavy":
        errors = rng.standard_t(3, shape) / np.sqrt(3)
    else:
        errors = rng.exponential(size=shape) - 1
    return errors * np.where(rng.random(shape) < contamination, _OUTLIER_FACTOR, 1)
