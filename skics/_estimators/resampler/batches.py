"""Solve many draws at once. A draw that is at all hard is left for the full solver."""

from dataclasses import dataclass

import numpy as np

from skics._core.arrays import EPS, Array, transposed
from skics._fitting.losses import Loss
from skics._resampling.draws import Tally

# Batched equations are trusted while the inverse Hessian and 1 / (1 - leverage) are below this.
_WELL_POSED = 1e5
_MOST_STEPS = 12
# A step is cut to this length, in units of any scale.
_LONGEST_STEP = 0.9


def least_squares(x: Array, y: Array, weights: Array, cov_type: str | None, tally: Tally) -> Array:
    """Tally (draws, m, rank) rows that are nearly orthonormal; tell which draws were well posed."""
    m, root_weights = x.shape[1], np.sqrt(weights)[..., None]
    if weights.ndim:
        x, y = x * root_weights, y * root_weights
    inverse, posed = _inverse(transposed(x) @ x / m)
    inverse /= m
    theta = inverse @ (transposed(x) @ y)
    if cov_type == "sandwich":
        pull = x @ inverse
        slack = 1 - np.einsum("bma,bma->bm", pull, x)
        posed &= slack.min(axis=1) * _WELL_POSED > 1
        slack[~posed] = np.inf
        deleted = (y - x @ theta) / slack[:, :, None]
        tally.add(influence=deleted.transpose(1, 2, 0) @ pull.swapaxes(0, 1))
    elif cov_type == "monte_carlo":
        tally.add(covariance=classical((y - x @ theta)[posed], inverse[posed]))
    tally.rows.append(transposed(theta[posed]).reshape(-1, theta[0].size))
    return posed


def classical(residual: Array, inverse: Array) -> Array:
    """Sum s^2 (X'X)^-1 over draws, from (draws, m, k) residuals."""
    (_, m, k), rank = residual.shape, inverse.shape[1]
    residual_covariance = transposed(residual) @ residual / (m - rank or np.nan)
    return np.einsum("bkl,bac->kalc", residual_covariance, inverse).reshape(k * rank, k * rank)


@dataclass(frozen=True)
class Newton:
    """Plain Newton steps for a loss, from the solution `start` for all the rows."""

    loss: Loss
    start: Array
    max_iter: int
    tol: float

    def __call__(
        self, x: Array, y: Array, weights: Array, cov_type: str | None, tally: Tally
    ) -> Array:
        """Do as `least_squares` does."""
        (n_draws, m, rank), x = x.shape, transposed(x).copy()
        weights = np.broadcast_to(weights / m, (n_draws, m))
        theta, solved = np.tile(self.start, (n_draws, 1)), np.zeros(n_draws, dtype=bool)
        draws = np.arange(n_draws)
        for _ in range(min(self.max_iter, _MOST_STEPS)):
            scale = theta[:, rank:].prod(axis=1, keepdims=True)  # 1, where there is none
            z, residuals, of_scale, hessians = self._rows(x, y, weights, theta)
            inverse, posed = _inverse((z * (hessians * scale)[:, None]) @ transposed(z))
            score = np.hstack([(x @ residuals[:, :, None])[:, :, 0], of_scale.sum(axis=2)])
            step = (inverse @ score[:, :, None])[:, :, 0]
            lengths = np.linalg.norm(step, axis=1)
            theta += scale * step / np.maximum(lengths / _LONGEST_STEP, 1)[:, None]
            # The influences predate the last step, so it must be well below `tol`.
            is_short = lengths <= max(self.tol / 100, 1e3 * EPS)
            done, going = posed & is_short, posed & ~is_short
            if done.any():
                scores = np.concatenate([x[done] * residuals[done, None], of_scale[done]], axis=1)
                parts = z[done], hessians[done], inverse[done] * scale[done, None]
                done[done] = _tally_influences(scores, *parts, rank, cov_type, tally)
                tally.rows.append(theta[done, :rank])
                solved[draws[done]] = True
            if not going.all():
                x, y, weights, theta, draws = (a[going] for a in (x, y, weights, theta, draws))
            if not len(draws):
                break
        return solved

    def _rows(self, x: Array, y: Array, weights: Array, theta: Array) -> tuple[Array, ...]:
        """Return z and the weighted parts of `RowTerms`, with draws first and rows last."""
        n_draws, rank, m = x.shape
        eta, scales = theta[:, None, :rank] @ x, theta[:, rank:].repeat(m)
        terms = self.loss.terms(y.reshape(-1, 1), eta.reshape(-1, 1), scales)
        shape = (n_draws, theta.shape[1] - rank, m)
        z = np.concatenate([x, terms.scale_column.reshape(shape)], axis=1) if len(scales) else x
        residuals, hessians = (weights * a.reshape(-1, m) for a in (terms.score, terms.hessian))
        return z, residuals, weights[:, None] * terms.scale_score.reshape(shape), hessians


def _tally_influences(
    scores: Array,
    z: Array,
    hessians: Array,
    inverse: Array,
    rank: int,
    cov_type: str | None,
    tally: Tally,
) -> Array:
    """Add up A^-1 s, or for the sandwich (A - c z z')^-1 s; tell in which draws that is stable."""
    is_stable = np.ones(len(z), dtype=bool)
    if cov_type == "monte_carlo":
        plain = inverse[:, :rank] @ scores
        tally.add(covariance=(plain @ transposed(plain)).sum(axis=0))
    elif cov_type == "sandwich":
        pull = inverse @ z
        slack = 1 - hessians * np.einsum("bam,bam->bm", pull, z)
        is_stable = slack.min(axis=1) * _WELL_POSED > 1
        slack[~is_stable] = np.inf
        along = hessians * np.einsum("bam,bam->bm", pull, scores) / slack
        influence = inverse[:, :rank] @ scores + pull[:, :rank] * along[:, None]
        tally.add(influence=influence[is_stable].sum(axis=0).T[:, None])
    return is_stable


def _inverse(hessian: Array) -> tuple[Array, Array]:
    """Invert a stack of matrices of about unit size, and tell which were well posed."""
    size = np.einsum("baa->b", hessian)
    # The nudge only keeps a singular one from raising.
    nudge = (1e-15 * np.maximum(size, 1))[:, None, None] * np.eye(hessian.shape[1])
    inverse = np.linalg.inv(hessian + nudge)
    largest = np.maximum(size / hessian.shape[1], 1)
    return inverse, largest * np.abs(np.einsum("baa->ba", inverse)).sum(axis=1) < _WELL_POSED
