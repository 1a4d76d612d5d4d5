"""How often a test with an uncorrected sandwich errs, judged from the design alone.

The sandwich is too small on average, as each cluster pulls the fit towards itself, and it is noisy
where few clusters inform a term. Both follow from the clusters' leverages L_i. The residuals are
no guide, because they are smallest just when a test misleads.

Let the rows x_ij be orthonormal under the weights, so that L_i = sum_j w_ij x_ij x_ij'. A parameter
is a contrast c of length one, and z_ij = x_ij' c is its column less what the others explain. Its
estimate errs by sum_ij w_ij z_ij e_ij. If the errors e have variance one and the correlation rho
within clusters, cluster i has the partial leverage h_i, and adds v_i to the variance:

    h_i = c' L_i c = sum_j w_ij z_ij^2,
    v_i = rho (sum_j w_ij z_ij)^2 + (1 - rho) sum_j (w_ij z_ij)^2.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skics._core.arrays import EPS, Array, block_rows
from skics._core.clusters import Clusters
from skics._core.distributions import effective_count, type_one_error
from skics._core.skewness import RARE, SLIGHT, Moments, Skewness
from skics._core.storage import storable
from skics._fitting.design import Design
from skics._sandwich.occasions import codes_a_factor

# These four only decide how much is computed. `_inference.concerns` judges the result.
# A term with more effective clusters than this is not one cluster's alone.
FEW_EFFECTIVE = 6
# With no leverage above one in this many, the columns are too alike to be worth telling apart.
_MANY_EFFECTIVE = 40
# Nor are they told apart in a design of more entries than this, unless one may have few clusters.
_LARGE_DESIGN = 2e7
# Leverages below this need not be known exactly.
_NEGLIGIBLE_LEVERAGE = 0.01
# The correlation of two rows of a cluster, in the working model for the variance of the sandwich.
_WORKING_CORRELATION = 0.5


# Without a design to judge from, the clusters' variances are taken to differ as they usually do,
# which makes a sandwich this many times as noisy.
_UNEVEN = 1.5
_SYMMETRIC = Skewness()


@storable("support")
@dataclass(frozen=True)
class Support:
    """What the design says of the sandwich of each of an outcome's parameters.

    Attributes
    ----------
    effective : the effective number of clusters, 1 / sum_i h_i^2. It is infinite where it is surely
        not few.
    inverse_df : Satterthwaite's 1 / df = sum_i v_i^2 / (sum_i v_i)^2.
    leverage : sum_i h_i trace(L_i) / p, a cluster's leverage for each of the p terms.
    shortfall : sum_i c' L_i^2 c, the share of its variance that the sandwich misses.
    skewness : that of its estimate, from rare events.
    strata : the further share that is lost to the baselines of a model's strata.
    long_tail : the skewness of its estimate, from a long tail of the residuals.
    is_measurement : whether its column codes no factor; only known where few clusters have events.
    errors : the skewness of the errors, from which those two come.
    """

    effective: Array
    inverse_df: Array
    leverage: Array
    shortfall: Array
    skewness: Array
    strata: Array
    long_tail: Array
    is_measurement: Array
    errors: Skewness = _SYMMETRIC

    @classmethod
    def of_means(cls, effective: Array, weights: Array | None = None) -> "Support":
        """Return that of n means, each of which rests on an effective number of clusters.

        With (k, n) `weights`, return that of these combinations. The means are taken to be
        independent, with variances v_a = 1 / effective_a. If p_a is a mean's part in the variance
        of a combination, then as in Welch's test

            1 / effective = sum_a p_a^2 v_a,    shortfall = sum_a p_a v_a.
        """
        shortfall = variances = 1 / np.maximum(effective, 1)
        if weights is not None:
            parts = (weights != 0) * variances
            parts /= np.maximum(parts.sum(axis=1, keepdims=True), EPS)
            shortfall, variances = parts @ variances, parts**2 @ variances
            effective = 1 / np.maximum(variances, EPS)
        inverse_df, zeros = np.minimum(_UNEVEN * variances, 1), np.zeros(len(effective))
        return cls(effective, inverse_df, zeros, shortfall, zeros, zeros, zeros, zeros > 0)

    def of_parameters(self, positions: Array) -> "Support":
        """Select some parameters, counting on through all outcomes."""
        selected = {
            name: values.take(positions, mode="wrap")
            for name, values in vars(self).items()
            if name != "errors"
        }
        return Support(**selected, errors=self.errors)

    def error_rates(self, q: int, df: float, factor: float, power: float) -> Array:
        """Return how often 5% tests on `df` reject: of each parameter, or of q contrasts of all.

        `factor` multiplies the covariance, and `power` is that of its correction for leverage.
        With f the shortfall and g the loss to strata, the sandwich is taken to be Wishart, with

            mean / true variance = factor (1 - f)^(1 - 2 power) (1 - g),
            true df = (1 - f) (q + 1) / (T + E).

        For clusters' parts P_i in the standardised covariance of the contrasts, T is the sum of
        trace(P_i)^2 / q, and E that of trace(P_i^2) / q. Neither is below the `inverse_df`.
        """
        parts = (self.inverse_df, self.leverage, self.shortfall, self.strata)
        inverse_df, leverage, shortfall, strata = (
            part if q == 1 else part.mean() for part in parts
        )
        of_traces = np.maximum(q * leverage, inverse_df)
        of_entries = np.maximum(np.minimum(of_traces, shortfall), inverse_df)
        # The fit uses up as much of the df as of the variance: one in M, for a mean.
        left = np.maximum(1 - shortfall, 1e-3)
        true_df = left * (q + 1) / np.maximum(of_traces + of_entries, EPS)
        bias = factor * left ** (1 - 2 * power) * (1 - strata)
        return np.broadcast_to(type_one_error(q, df, true_df, bias), self.inverse_df.shape)


class Weighted(NamedTuple):
    """A design, and the (n,) weights under which it is orthonormal."""

    design: Design
    weights: Array


class _Measures(NamedTuple):
    """Sums over clusters, one for each column, from which its `Support` follows."""

    squared_leverages: Array  # sum_i h_i^2
    inverse_df: Array
    leverage: Array  # sum_i h_i trace(L_i)
    shortfall: Array
    moments: Moments


def support_of(
    design: Design,
    weights: Array,
    clusters: Clusters,
    columns: Array,
    strata: Array | None = None,
    skewness: Skewness = _SYMMETRIC,
    informed: Weighted | None = None,
) -> Support:
    """Return the `Support` of some of the design's columns.

    Leverages are those of the `informed` design, if the Hessian has other weights. Skewness is
    judged as under a null hypothesis, where it has not.
    """
    plain = None if informed is None else Weighted(design, weights)
    design, weights = informed or (design, weights)
    of_rows = _leverages(design, weights, clusters)
    whole, totals = clusters.sum(of_rows), clusters.sum(weights)
    inverse_df = 1 / effective_count(totals**2)
    is_large = len(weights) * design.width > _LARGE_DESIGN
    is_even = max(whole.max(), inverse_df) * (FEW_EFFECTIVE if is_large else _MANY_EFFECTIVE) <= 1
    # No column's imbalance is much above the root of a row's leverage, or of a cluster's.
    most_skewness = max(
        max(skewness.of_events, skewness.of_members) * np.sqrt(of_rows.max()),
        skewness.of_clusters * np.sqrt(whole.max()),
    )
    if is_even and (is_large or most_skewness < SLIGHT):
        typical = [0, inverse_df, whole @ whole / design.rank, of_rows @ of_rows / design.rank]
        squares, inverse_dfs, leverage, shortfall = np.outer(typical, np.ones(design.width))
        measures = _Measures(squares, inverse_dfs, leverage, shortfall, Moments(*[squares] * 4))
    else:
        measures = _by_column(design, weights, clusters, of_rows, plain)
    squares = measures.squared_leverages[columns]
    from_events, from_tail = skewness.of_estimates(measures.moments)
    lost = (
        np.zeros(design.width)
        if strata is None
        else lost_to_strata(strata, design, weights, clusters)
    )
    is_measurement = np.zeros(design.width, dtype=bool)
    if (
        skewness.of_events > RARE
        and skewness.n_clusters_with_events < _MANY_EFFECTIVE * design.rank
    ):
        is_measurement = ~codes_a_factor(design)
    return Support(
        effective=np.where(squares > 0, 1 / np.maximum(squares, EPS), np.inf),
        inverse_df=measures.inverse_df[columns],
        leverage=measures.leverage[columns] / design.rank,
        shortfall=measures.shortfall[columns],
        skewness=from_events[columns],
        strata=lost[columns],
        long_tail=from_tail[columns],
        is_measurement=is_measurement[columns],
        errors=skewness,
    )


def _leverages(design: Design, weights: Array, clusters: Clusters) -> Array:
    """Return the rows' leverages, or a cheaper bound on them if even that is negligible."""
    if design.rank < _NEGLIGIBLE_LEVERAGE * clusters.count and not design.is_sparse:
        bounds = weights * design.bounds_on_squared_lengths()
        if clusters.sum(bounds).max() < _NEGLIGIBLE_LEVERAGE:
            return bounds
    return weights * design.squared_lengths()


def _unit_terms(design: Design) -> Array:
    """Return the (rank, width) contrasts of theta that the parameters are, of length one."""
    terms = design.terms()
    lengths = np.linalg.norm(terms, axis=1)
    return terms.T / np.where(lengths > 0, lengths, 1)


def _by_column(
    design: Design, weights: Array, clusters: Clusters, of_rows: Array, plain: Weighted | None
) -> _Measures:
    """Measure each column, given the rows' own leverages l_ij = w_ij x_ij' x_ij.

    The shortfall takes L_i^2 as that of the cluster's rows apart, plus that of its mean row:

        c' L_i^2 c = sum_j w_ij z_ij^2 l_ij + (1 - 1 / N_i) (sum_j w_ij z_ij)^2 xbar_i' xbar_i.

    If a `plain` design is given, the `Moments` are its own, and w is its weight times the row's
    relative mean mu. A cluster's effect multiplies mu, but a row's own error has a variance that is
    proportional to mu, so the second sum of v_i has each term divided by mu.
    """
    width, units = design.width, _unit_terms(design)
    coef, counts = design.block_basis @ units, clusters.counts
    traces, cluster_weights = clusters.sum(of_rows), clusters.sum(weights)
    of_members = of_rows if counts is None else of_rows / counts
    shortfall, row_squares, row_cubes, cluster_squares, cluster_cubes = np.zeros((5, width))
    squared_leverages, leverage, variance, squared_variances = np.zeros((4, width))

    if plain is not None:
        plain_units = design.gram_factor @ plain.design.basis @ _unit_terms(plain.design)
        coef = np.hstack([coef, design.block_basis @ plain_units])

    def terms_of(rows: Array) -> Array:
        """Return w z^2, (w z)^2, w z and any plain w z. Add to the sums that need no clusters."""
        z = np.ascontiguousarray(design.block(rows).times(coef).T)
        terms = np.empty((3 + (plain is not None), width, len(rows)))
        wz_z, wz_wz, wz = terms[:3]
        np.multiply(z[:width], weights[rows], out=wz)
        np.multiply(wz, z[:width], out=wz_z)
        # A row that counts several members has their sum of squares, and of cubes.
        of_member = wz if counts is None else wz / counts[rows]
        squares = np.multiply(wz, of_member, out=wz_wz)
        shortfall[:] += wz_z @ of_members[rows]
        if plain is not None:
            wz_wz *= plain.weights[rows] / weights[rows]
            wz = np.multiply(z[width:], plain.weights[rows], out=terms[3])
            of_member = wz if counts is None else wz / counts[rows]
            squares = wz * of_member
        row_squares[:] += squares.sum(axis=1)
        row_cubes[:] += _dot(squares, of_member)
        return terms.reshape(-1, len(rows))

    to_theta = np.linalg.pinv(units).T if design.rank < width else np.linalg.inv(units).T
    for members, by_cluster in clusters.sums_in_blocks(terms_of, block_rows(width) // 4):
        by_term = by_cluster.reshape(len(by_cluster) // width, width, -1)
        (h, squares, sums), plain_sums = by_term[:3], by_term[-1]
        squared_sums = sums * sums
        v = _WORKING_CORRELATION * squared_sums + (1 - _WORKING_CORRELATION) * squares
        mean_lengths = ((to_theta @ sums) ** 2).sum(axis=0) / cluster_weights[members] ** 2
        shortfall += squared_sums @ (mean_lengths * (1 - 1 / clusters.n_members[members]))
        squared_leverages += _dot(h, h)
        leverage += h @ traces[members]
        variance += v.sum(axis=1)
        squared_variances += _dot(v, v)
        cluster_squares += _dot(plain_sums, plain_sums)
        cluster_cubes += _dot(plain_sums * plain_sums, plain_sums)
    return _Measures(
        squared_leverages=squared_leverages,
        inverse_df=squared_variances / np.maximum(variance**2, 1e-300),
        leverage=leverage,
        shortfall=shortfall,
        moments=Moments(row_squares, row_cubes, cluster_squares, cluster_cubes),
    )


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("pn,pn->p", left, right)


def lost_to_strata(strata: Array, design: Design, weights: Array, clusters: Clusters) -> Array:
    """Return the share of each column's variance that the strata's own means take from clusters.

    With z centred in the strata, and W_k the weight of stratum k, it is the sum over clusters and
    strata of (sum of w z in both)^2 / W_k, over the sum of w z^2.
    """
    layers = Clusters(strata)
    totals = layers.sum(weights)
    x = design.orthonormal(slice(None))
    x -= (layers.summing(weights) @ x / totals[:, None])[layers.codes]
    x = x @ np.linalg.pinv(x.T @ (x * weights[:, None]), 1e-10, hermitian=True) @ design.terms().T
    cells, codes = np.unique(clusters.codes * layers.count + layers.codes, return_inverse=True)
    sums = Clusters(codes).summing(weights) @ x
    return (1 / totals[cells % layers.count]) @ sums**2 / np.maximum(weights @ x**2, 1e-300)
