"""Newton's method in a trust region, for any objective but that of a quantile."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skics._core.arrays import EPS, WIDE, Array, is_well_conditioned, with_identity
from skics._core.directions import complement
from skics._fitting.objective import Objective, Totals, Verdict
from skics._fitting.quantile import Quantile

# An eigenvalue below this share of the largest is lost in rounding, or soon will be.
_FLAT = 1e-10
# Below this share, the rows are asked whether the direction is determined at all.
_SUSPECT = 1e-6
# Large problems start from a rough solution for about this many of their rows.
_PILOT_ROWS = 50_000
_PILOT_STEPS = 15
_PILOT_TOL = 1e-2
# An old Hessian serves as long as each step is at most this share of the one before.
_FAST_ENOUGH = 0.2
_FIRST_RADIUS = 10.0
# A barrier falls to this share at each stage, and goes once it is negligible beside the scale.
_BARRIER_FALL = 0.2
_LEAST_BARRIER = 1e-4
_STAGE_TOL = 1e-3


@dataclass(frozen=True)
class Solution:
    """Where the solver stopped. `objective` may be in other coordinates than the one given.

    `undetermined` holds the (d, rank) directions in which the objective has no single minimum.
    """

    objective: Objective
    theta: Array
    hessian: Array
    undetermined: Array
    n_iter: int = 0
    converged: bool = True
    is_flat: bool = False
    is_exact: bool = False

    @property
    def estimate(self) -> Array:
        """Theta, without any nuisance."""
        return self.theta[: self.objective.rank]

    @property
    def is_regular(self) -> bool:
        """Whether it is the one minimum, and well inside the domain."""
        return self.converged and not (self.is_flat or self.is_exact or len(self.undetermined))

    def free_directions(self, size: int) -> Array:
        """Return orthonormal columns for all that is determined in `size` entries of theta."""
        return with_identity(complement(self.undetermined), size - self.objective.rank)


class _Quadratic(NamedTuple):
    """The objective near theta, along the eigenvectors of its Hessian."""

    directions: Array
    score: Array
    eigenvalues: Array
    is_flat: bool


def solve(
    objective: Objective, max_iter: int, tol: float, near: Solution | None = None
) -> Solution:
    """Minimise the objective, and find any directions in which it has no single minimum.

    The solution of a `near` objective is a better start, for a fit with no covariance. Where the
    end could depend on the start, it is not used.
    """
    if isinstance(objective, Quantile):
        return _by_linear_program(objective, max_iter)
    if near is not None and near.is_regular:
        start = _start(objective, objective.start_near(near.objective, near.theta))
        if (solution := _newton(start, max_iter, tol, stop_early=True)).is_regular:
            return solution
    solution = _from_the_start(objective, max_iter, tol)
    if not objective.is_smooth and (solution.is_exact or not solution.converged):
        again = _along_a_barrier(objective, max_iter, tol)
        if again.converged:
            solution = replace(again, n_iter=solution.n_iter + again.n_iter)
            max_iter += solution.n_iter
    while solution.is_flat:
        before, solution = solution, _reorient(solution)
        if not solution.converged and solution.n_iter < max_iter:
            # These coordinates shrink steps that move rows of little weight, so `tol` is too lax.
            solution = _newton(solution, max_iter, tol=0)
        is_settled = before.converged and solution.converged
        if is_settled and len(solution.undetermined) == len(before.undetermined):
            break  # the Hessian is ill-conditioned, but not singular
    return solution


def _by_linear_program(objective: Quantile, max_iter: int) -> Solution:
    """The fit counts as exact if so many residuals are zero that they give the kernel no width."""
    vertex = objective.vertex(max_iter)
    start = _start(objective, vertex.theta[:, None])
    found = replace(start, n_iter=max(vertex.n_steps, 1), converged=vertex.is_optimal)
    if (smoothed := objective.with_kernel(found.theta)) is None:
        return replace(found, is_exact=True)
    return replace(found, objective=smoothed, hessian=smoothed.hessian(found.theta))


def _reorient(solution: Solution) -> Solution:
    objective, theta, undetermined = solution.objective.reoriented(solution.theta)
    is_done = len(undetermined) == objective.rank
    hessian = objective.hessian(theta)
    return Solution(objective, theta, hessian, undetermined, solution.n_iter, is_done)


def _from_the_start(objective: Objective, max_iter: int, tol: float) -> Solution:
    if objective.rank >= WIDE:  # a pilot's steps would cost nearly as much as the whole's
        start = _start(objective)
        return _newton(replace(start, hessian=objective.hessian(start.theta)), max_iter, tol, True)
    stride = len(objective.y) // _PILOT_ROWS
    if stride >= 4:
        part = objective.subset(np.arange(0, len(objective.y), stride))
        pilot = _newton(_start(part), min(max_iter, _PILOT_STEPS), max(tol, _PILOT_TOL))
        if pilot.is_regular:
            return _newton(replace(pilot, objective=objective, n_iter=0), max_iter, tol, True)
    return _newton(_start(objective), max_iter, tol)


def _along_a_barrier(objective: Objective, max_iter: int, tol: float) -> Solution:
    """Let a scale fall in stages, each of which is solved before the next begins.

    Steps shrink with the scale. Where a model can fit most rows exactly, the scale may otherwise
    vanish before the coefficients have arrived. Each stage may take `max_iter` steps.
    """
    stage = _start(objective)
    barrier = _BARRIER_FALL * objective.unit(stage.theta)
    while barrier > _LEAST_BARRIER * objective.unit(stage.theta):
        stage = replace(stage, objective=objective.with_barrier(barrier))
        stage = replace(_newton(stage, stage.n_iter + max_iter, _STAGE_TOL), is_flat=False)
        if stage.is_exact or not stage.converged:
            return replace(stage, objective=objective)
        barrier *= _BARRIER_FALL
    return _newton(replace(stage, objective=objective), stage.n_iter + max_iter, tol)


def _start(objective: Objective, theta: Array | None = None) -> Solution:
    theta = objective.start() if theta is None else theta
    return Solution(objective, theta, np.eye(len(theta)), np.empty((0, objective.rank)))


def _newton(
    start: Solution,
    max_iter: int,
    tol: float,
    reuse_hessian: bool = False,
    stop_early: bool = False,
) -> Solution:
    """Take steps until one is shorter than `tol`, or the objective turns flat.

    `reuse_hessian` is for a large problem that is nearly solved: it starts from the given
    Hessian, and computes a new one only for the last step, or if progress slows.

    `stop_early` is for when no covariance will need the Hessian at the very end. Newton's steps
    shrink by an ever smaller factor, which tells when the next one would be shorter than `tol`.
    """
    objective, theta, n_iter = start.objective, start.theta, start.n_iter
    free = start.free_directions(len(theta))
    here, radius, first_size, length, converged = None, _FIRST_RADIUS, 0.0, 1.0, False
    while not converged and n_iter < max_iter:
        n_iter += 1
        if verdict := objective.verdict(theta):
            return _final(replace(start, theta=theta, n_iter=n_iter, converged=True), verdict)
        here = here or objective.totals(theta, start.hessian if reuse_hessian else None)
        quadratic, first_size = _quadratic(here, free, objective.unit(theta), first_size)
        if quadratic.is_flat and objective.is_smooth and n_iter > start.n_iter + 1:
            break
        before, last = theta, length if reuse_hessian else 0.0
        is_foreseen = stop_early and n_iter > start.n_iter + 1
        enough = max(tol, np.sqrt(tol * min(length, 1))) if is_foreseen else tol
        theta, here, radius, converged = _step(
            objective, theta, here, quadratic, radius, enough, last
        )
        length = float(np.linalg.norm(theta - before)) / objective.unit(before)
    assert here is not None
    end = Solution(objective, theta, here.hessian, start.undetermined, n_iter, converged)
    return replace(end, is_flat=_is_suspect(end, first_size))


def _final(solution: Solution, verdict: Verdict) -> Solution:
    if verdict is Verdict.UNDETERMINED:
        return replace(solution, undetermined=np.eye(solution.objective.rank))
    return replace(solution, is_exact=verdict is Verdict.EXACT_FIT)


def _quadratic(
    here: Totals, free: Array, unit: float, first_size: float
) -> tuple[_Quadratic, float]:
    """Diagonalise the Hessian. Also return the size of the first derivatives that were seen."""
    if len(free) == free.shape[1] and is_well_conditioned(
        here.hessian, _SUSPECT, _SUSPECT * first_size / unit
    ):
        return _along_newtons_step(here, unit), first_size or unit * here.hessian.diagonal().max()
    values, vectors = np.linalg.eigh(free.T @ here.hessian @ free * unit)
    directions = free @ vectors
    score = here.score @ directions
    first_size = first_size or max(values[-1], float(np.linalg.norm(score)), 1e-300)
    # Under complete separation the whole Hessian fades, so it is also compared with the first.
    floor = _FLAT * max(values[-1], 1e-4 * first_size)
    score[np.abs(score) < np.where(values < floor, floor, 16 * EPS * values[-1])] = 0
    eigenvalues = np.maximum(values, 1e-3 * floor)
    return _Quadratic(directions, score, eigenvalues, values[0] < floor), first_size


def _along_newtons_step(here: Totals, unit: float) -> _Quadratic:
    """Keep only the one direction that matters where the Hessian is far from singular."""
    step = np.linalg.solve(here.hessian, here.score)
    direction = step / (np.linalg.norm(step) or 1)
    hessian = unit * direction @ here.hessian @ direction or 1
    return _Quadratic(
        direction[:, None], here.score @ direction[:, None], np.array([hessian]), False
    )


def _step(
    objective: Objective,
    theta: Array,
    here: Totals,
    quadratic: _Quadratic,
    radius: float,
    tol: float,
    last_length: float,
) -> tuple[Array, Totals, float, bool]:
    """Shrink the trust region until a step goes down; return theta, totals, radius, converged.

    `last_length` is that of the step before, or zero if the Hessian must not be reused.
    """
    unit = objective.unit(theta)
    negligible = max(tol, float(objective.rounding(theta)[0]) / unit / 16)
    while True:
        step = quadratic.directions @ _within(radius, quadratic.score, quadratic.eigenvalues)
        length, trial = float(np.linalg.norm(step)), theta + unit * step[:, None]
        if not objective.allows(theta, trial):
            radius = 0.8 * length
        elif length <= negligible:
            # Either Newton's own step is this short, or rounding hides any further progress.
            converged = here.is_hessian_fresh
            return trial, here if converged else objective.totals(trial), radius, converged
        else:
            # Steps shrink by a steady factor, which tells whether the next will be the last.
            is_fast = length < _FAST_ENOUGH * last_length
            reuse = is_fast and 2 * length**2 > negligible * last_length
            there = objective.totals(trial, here.hessian if reuse else None)
            if _is_lower(there, here, step):
                return trial, there, max(radius, 2 * length), False
            radius = length / 4


def _is_suspect(end: Solution, first_size: float) -> bool:
    """Tell whether the Hessian is so ill-conditioned that some direction may be undetermined."""
    rank = end.objective.rank
    free, unit = end.free_directions(rank), end.objective.unit(end.theta)
    if is_well_conditioned(end.hessian[:rank, :rank] * unit, _SUSPECT, _SUSPECT * first_size):
        return False
    values = np.linalg.eigvalsh(free.T @ end.hessian[:rank, :rank] @ free * unit)
    return bool(values[0] < _SUSPECT * max(values[-1], 1e-2 * first_size))


def _within(radius: float, score: Array, values: Array) -> Array:
    """Return the Newton step along eigenvectors, damped until it is no longer than `radius`."""
    damping = 0.0
    while (length := np.linalg.norm(step := score / (values + damping))) > 1.05 * radius:
        # Newton's method on 1 / length, which is nearly linear in the damping.
        damping += (length / radius - 1) * length**2 / (step**2 / (values + damping)).sum()
    return step


def _is_lower(there: Totals, here: Totals, step: Array) -> bool:
    # A convex function that still falls at the end of a step fell all along it. The slopes also
    # decide where one gross outlier leaves the values too coarse to compare.
    slope = there.score @ step
    if slope >= 0:
        return True
    if abs(there.value - here.value) <= 64 * EPS * abs(here.value):
        return bool(-slope < 0.5 * (here.score @ step))
    return there.value < here.value
