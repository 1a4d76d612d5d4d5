"""One safeguarded Newton solver for every loss."""

from dataclasses import dataclass, replace

import numpy as np

from skics._core.arrays import EPS, Array
from skics._core.problem import Point, Problem, Totals

# Curvature below this share of the largest is lost in rounding, or soon will be.
_FLAT = 1e-10
# Below this share, the rows are asked whether the direction is determined at all.
_SUSPECT = 1e-6
# Large problems start from the solution for about this many of their rows.
_PILOT_ROWS = 50_000


@dataclass(frozen=True)
class Solution:
    """Where the solver stopped.

    `problem` may be in other coordinates than the one given. The last `n_unseen` entries of theta
    are directions that the data do not determine. A scale of zero means an exact fit.
    """

    problem: Problem
    point: Point
    curvature: Array
    n_iter: int = 0
    converged: bool = True
    is_flat: bool = False
    n_unseen: int = 0


def solve(problem: Problem, max_iter: int, tol: float) -> Solution:
    """Minimise the loss, and find any directions in which it has no single minimum."""
    if problem.loss.is_quadratic:
        return _first_guess(problem)
    solution = _from_the_start(problem, max_iter, tol)
    while solution.is_flat:
        solution = _reorient(solution)
        if solution.n_unseen < problem.design.rank and solution.n_iter < max_iter:
            # These coordinates shrink steps that move rows of little weight, so `tol` is too lax.
            solution = _newton(solution, max_iter, tol=0)
    return solution


def _reorient(solution: Solution) -> Solution:
    """Change to coordinates that suit the rows that still bear on the fit.

    Either those rows leave some directions free, as under separation, or the old coordinates hid
    their curvature, as when an outlier in X is predicted perfectly.
    """
    problem, point = solution.problem, solution.point
    terms = problem.loss.terms(problem.y, problem.eta(point.theta), point.scale)
    information = problem.loss.information(problem.y, terms)
    design, n_seen = problem.design.reweighted(problem.weights * information)
    point = point._replace(theta=design.root @ (problem.design.basis @ point.theta))
    problem = replace(problem, design=design)
    curvature = problem.totals(point).curvature
    return Solution(
        problem, point, curvature, solution.n_iter, n_seen == 0, False, design.rank - n_seen
    )


def _from_the_start(problem: Problem, max_iter: int, tol: float) -> Solution:
    stride = len(problem.y) // _PILOT_ROWS
    if stride >= 4:
        part = problem.subset(np.arange(0, len(problem.y), stride))
        pilot = _newton(_first_guess(part), min(max_iter, 15), max(tol, 1e-2))
        if pilot.converged and not pilot.is_flat and pilot.point.scale > 0:
            return _newton(replace(pilot, problem=problem, n_iter=0), max_iter, tol, thrifty=True)
    return _newton(_first_guess(problem), max_iter, tol)


def _first_guess(problem: Problem) -> Solution:
    point = Point(problem.design.projection)
    if problem.loss.has_scale:
        residual = problem.residuals(point.theta)[:, 0]
        point = point._replace(scale=1.25 * float(problem.weights @ np.abs(residual)))
    return Solution(problem, point, np.eye(len(point.theta)))


def _newton(start: Solution, max_iter: int, tol: float, thrifty: bool = False) -> Solution:
    """Take Newton steps inside a trust region, measured in units of the scale.

    `thrifty` is for a large problem that is nearly solved: it starts from the given curvature,
    and uses later ones twice.
    """
    problem, point, n_iter = start.problem, start.point, start.n_iter
    rank, has_scale = problem.design.rank, problem.loss.has_scale
    n_seen = rank - start.n_unseen
    free = np.r_[:n_seen, rank : rank + has_scale]
    here, radius, reference, converged = None, 10.0, 0.0, False
    while not converged and n_iter < max_iter:
        n_iter += 1
        if has_scale and point.scale <= least_scale(problem, point.theta):
            return Solution(problem, point._replace(scale=0.0), start.curvature, n_iter)
        here = here or problem.totals(point, start.curvature if thrifty else None)
        values, vectors = np.linalg.eigh(here.curvature[free][:, free] * point.scale)
        score = here.score[free] @ vectors
        reference = reference or max(values[-1], np.abs(score).max(), 1e-300)
        floor = _FLAT * max(values[-1], 1e-4 * reference)
        # A loss with linear parts is often flat on the way. A smooth one needs `_reorient`.
        if values[0] < floor and not has_scale and n_iter > start.n_iter + 1:
            break
        score[np.abs(score) < np.where(values < floor, floor, 16 * EPS * values[-1])] = 0
        values = np.maximum(values, 1e-3 * floor)
        enough = max(tol, float(problem.rounding(point.theta)[0]) / point.scale / 16)
        while True:
            step = np.zeros(len(here.score))
            step[free] = vectors @ _within(radius, score, values)
            length = float(np.linalg.norm(step))
            if has_scale and step[-1] < -0.9:
                radius = 0.8 * length
                continue
            trial = Point(
                point.theta + point.scale * step[:rank, None],
                point.scale * (1 + step[-1] * has_scale),
            )
            # Either Newton's own step is this short, or rounding hides any further progress.
            if length <= enough:
                converged = here.is_curvature_fresh
                here = here if converged else problem.totals(trial)
                break
            reuse = thrifty and here.is_curvature_fresh and length < 1e-2
            there = problem.totals(trial, here.curvature if reuse else None)
            if _is_lower(there, here, step):
                here, radius = there, max(radius, 2 * length)
                break
            radius = length / 4
        point = trial
    assert here is not None
    values = np.linalg.eigvalsh(here.curvature[:n_seen, :n_seen] * point.scale)
    is_flat = bool(values[0] < _SUSPECT * max(values[-1], 1e-2 * reference))
    return Solution(problem, point, here.curvature, n_iter, converged, is_flat, start.n_unseen)


def least_scale(problem: Problem, theta: Array) -> float:
    """Return the scale that counts as zero. Much below it, rounding would stall the steps."""
    # The typical y serves where the fitted line itself is zero.
    size = max(np.linalg.norm(theta), problem.typical_y[0])
    stalling = 1e-11 * size + 256 * problem.rounding(theta)[0]
    return float(stalling + problem.resolution(theta)[0])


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
