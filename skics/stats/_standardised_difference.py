"""The standardised difference between two arms, for Table 1 and for the balance of covariates.

It is infinite if the arms do not overlap at all, and NaN if one is empty or both are one constant.
"""

from typing import NamedTuple

import numpy as np

from skics._core.arrays import Array
from skics._core.ties import is_constant
from skics.stats._moments import centred

_YES_AND_NO = [("1", "0"), ("true", "false"), ("yes", "no"), ("y", "n")]


class Arm(NamedTuple):
    """Some values, and weights that sum to one unless the arm is empty."""

    values: Array
    weights: Array


def of_numbers(arms: list[Arm]) -> float:
    """Return the last mean less the first, over the root of the mean of their variances."""
    if not all(arm.weights.any() for arm in arms):
        return np.nan
    means, variances = np.empty((2, len(arms)))
    for at, (values, weights) in enumerate(arms):
        means[at], deviations = centred(values, weights)
        variances[at] = weights @ deviations**2
    if all(is_constant(values[weights > 0]) for values, weights in arms):
        return np.nan if is_constant(means) else np.inf
    return float((means[-1] - means[0]) / np.sqrt(variances.mean()))


def of_categories(shares: Array, names: list[str]) -> float:
    """Return the Mahalanobis distance between the (2, categories) shares of two arms.

    As for a column of 0 and 1, two categories give it the sign of "yes", or else of the second.
    """
    if not shares.any(axis=1).all():
        return np.nan
    if not shares.all(axis=0).any():  # the arms share no category
        return np.inf
    difference = shares[-1] - shares[0]
    covariance = np.mean([np.diag(p) - np.outer(p, p) for p in shares], axis=0)
    inverse = np.linalg.pinv(covariance, 1e-12, hermitian=True)
    distance, yes = np.sqrt(abs(difference @ inverse @ difference)), yes_among(names)
    signed = names.index(yes) if yes in names else 1 if len(names) == 2 else None
    return float(distance if signed is None else distance * np.sign(difference[signed]))


def yes_among(names: list[str]) -> str | None:
    """Return the category that means yes, if any other means no."""
    folded = {text.casefold(): text for text in names}
    pairs = (pair for pair in _YES_AND_NO if set(folded) <= set(pair))
    yes = next((folded.get(pair[0], pair[0]) for pair in pairs), None)
    return yes if len(folded) == len(names) else None
