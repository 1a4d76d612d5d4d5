"""Slow versions of the formulas, written straight from their definitions."""

from fractions import Fraction

import numpy as np
import scipy.stats
from scipy.linalg import pinvh


def size_weights(groups):
    return 1 / (groups[:, None] == groups).sum(axis=1)


def with_ones(X):
    return np.column_stack([np.ones(len(X)), X])


def least_squares(Z, y, weights):
    root = np.sqrt(weights)
    return np.linalg.lstsq(Z * root[:, None], (y.T * root).T, rcond=None)[0]


def inverse_root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.where(values > 1e-11, np.abs(values) + 1e-300, np.inf) ** -0.5) @ vectors.T


def dense_cr2(Z, y, groups, weights):
    """Return the CR2 covariance, and a function from contrasts to their degrees of freedom."""
    pull = pinvh(Z.T @ (Z * weights[:, None])) @ Z.T * weights
    R = np.eye(len(Z)) - Z @ pull
    maps = []
    for cluster in np.unique(groups):
        rows = groups == cluster
        maps.append(pull[:, rows] @ inverse_root(R[rows] @ R[rows].T) @ R[rows])
    influences = np.array([(one @ y).T.ravel() for one in maps])

    def df(contrasts):  # Hotelling's, which for one contrast is Satterthwaite's
        v = np.array([np.atleast_2d(contrasts) @ one for one in maps])
        v = np.linalg.inv(np.linalg.cholesky(np.einsum("ian,ibn->ab", v, v))) @ v
        P, q = np.einsum("ian,lbn->ilab", v, v), v.shape[1]
        return q * (q + 1) / (np.einsum("ilaa,ilbb", P, P) + np.einsum("ilab,ilba", P, P))

    return influences.T @ influences, df


def exact_quantile(values, weights, q):
    """Return the least value with a share of at least q, and the least with more."""
    total, running, lower = sum(weights), Fraction(0), None
    for value, weight in sorted(zip(values, weights, strict=True)):
        running += weight
        if lower is None and running >= q * total:
            lower = value
        if running > q * total:
            return lower, value
    return lower, max(values)


def exact_weights(groups):
    return [Fraction(1, int((groups == cluster).sum())) for cluster in groups]


def mid_ranks(x, weights):
    return ((x < x[:, None]) + (x == x[:, None]) / 2) @ weights / weights.sum()


def cluster_sums(values, groups):
    return np.array([values[groups == cluster].sum(axis=0) for cluster in np.unique(groups)])


def jackknife_error(estimate, groups):
    """Return the delete-one-cluster standard error of a function of the rows to keep."""
    deleted = np.array([estimate(groups != cluster) for cluster in np.unique(groups)])
    return np.sqrt((len(deleted) - 1) * deleted.var(axis=0))


def dense_sandwich(scores, hessians, cov_type):
    """Return a covariance from each cluster's s_i and A_i, and CR2's df for (q, p) contrasts."""
    half = (
        inverse_root(hessians.sum(axis=0) / np.abs(hessians).max()) / np.abs(hessians).max() ** 0.5
    )
    leverages = half @ hessians @ half
    undo = np.array([inverse_root(np.eye(len(half)) - one) for one in leverages])
    power = {"CR0": np.eye(len(half)), "CR2": undo, "CR3": undo @ undo}[cov_type]
    influences = (half @ power @ half @ scores[:, :, None])[:, :, 0]

    def df(contrasts):
        k = undo @ half @ contrasts.T
        z, q = leverages @ k, len(contrasts)
        P = -np.einsum("ipa,lpb->ilab", z, z)
        P[np.diag_indices(len(z))] += np.einsum("ipa,ipb->iab", k, z)
        scale = inverse_root(np.einsum("iiab->ab", P))
        P = scale @ P @ scale
        return q * (q + 1) / (np.einsum("ilab,ilba->", P, P) + np.einsum("ilaa,ilbb->", P, P))

    return influences.T @ influences, df


def sign_flip_pvalue(vectors):
    H = vectors @ np.linalg.pinv(vectors, rcond=1e-9)
    m, mean = len(H), np.trace(H) / len(H)
    size = mean * (1 - mean) / (2 * (np.trace(H) - (H.diagonal() ** 2).sum()) / m**2) - 1
    return scipy.stats.beta.sf(H.sum() / m, mean * size, (1 - mean) * size)


def dense_df_of_means(parts, contrast):
    """Satterthwaite's df for a contrast of weighted means, from (clusters, means) weights.

    Each mean's clusters are independent, with variances proportional to their weights.
    """
    total = 0
    for weights, coefficient in zip(np.transpose(parts), contrast, strict=True):
        roots = np.sqrt(weights / weights.sum())
        residual_maker = np.eye(len(roots)) - np.outer(roots, roots)
        adjusted = coefficient * roots / np.sqrt(weights.sum() * (1 - roots**2))
        total = total + np.outer(adjusted, adjusted) * residual_maker
    return np.trace(total) ** 2 / (total**2).sum()
