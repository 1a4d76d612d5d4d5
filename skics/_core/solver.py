"""One safeguarded Newton solver for every loss."""

from dataclasses import dataclass, replace

import numpy as np

from skics._core.arrays import EPS, Array
from skics._core.design import probe_rows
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
    design = problem.design
    if problem.loss.is_quadratic:
        return Solution(problem, Point(design.projection), np.eye(design.rank))
    solution = _from_the_start(problem, max_iter, tol)
    while solution.is_flat:
        # Either the rows that still matter leave a direction free, as under separation, or the
        # coordinates suit them badly, as when an outlier in X is predicted perfectly.
        problem, point = solution.problem, solution.point
        terms = problem.loss.terms(problem.y, problem.eta(point.theta), point.scale)
        information = problem.loss.information(problem.y, terms)
        design, n_seen = problem.design.reweighted(problem.weights * information)
        point = point._replace(theta=design.root @ (problem.design.basis @ point.theta))
        problem = replace(problem, design=design)
        if n_seen < design.rank or solution.n_iter >= max_iter:
            curvature = problem.totals(point).curvature
            n_unseen = design.rank - n_seen
            return Solution(
                problem, point, curvature, solution.n_iter, solution.converged, False, n_unseen
            )
        solution = _newton(problem, point, solution.n_iter, max_iter, tol)
    return solution


def _from_the_start(problem: Problem, max_iter: int, tol: float) -> Solution:
    theta = problem.design.projection
    stride = len(problem.y) // _PILOT_ROWS
    if stride >= 4:
        part = problem.subset(np.arange(0, len(problem.y), stride))
        pilot = _newton(part, _with_scale(part, theta), 0, min(max_iter, 15), max(tol, 1e-2))
        if pilot.converged and not pilot.is_flat and pilot.point.scale > 0:
            return _newton(problem, pilot.point, 0, max_iter, tol, pilot.curvature)
    return _newton(problem, _with_scale(problem, theta), 0, max_iter, tol)


def _with_scale(problem: Problem, theta: Array) -> Point:
    if not problem.loss.has_scale:
        return Point(theta)
    residual = (problem.y - problem.eta(theta))[:, 0]
    return Point(theta, 1.25 * float(problem.weights @ np.abs(residual)))


def _newton(
    problem: Problem,
    point: Point,
    n_iter: int,
    max_iter: int,
    tol: float,
    pilot_curvature: Array | None = None,
) -> Solution:
    """Take Newton steps inside a trust region. Steps are measured in units of the scale.

    After a pilot, the problem is large and nearly solved, so curvatures are used twice.
    """
    rank, has_scale = problem.design.rank, problem.loss.has_scale
    here, radius, reference, converged = None, 10.0, 0.0, False
    while not converged and n_iter < max_iter:
        n_iter += 1
        if has_scale and point.scale <= least_scale(problem, point.theta):
            return Solution(problem, point._replace(scale=0.0), np.eye(rank + 1), n_iter)
        here = here or problem.totals(point, pilot_curvature)
        values, vectors = np.linalg.eigh(here.curvature * point.scale)
        score = here.score @ vectors
        reference = reference or max(values[-1], np.abs(score).max(), 1e-300)
        floor = _FLAT * max(values[-1], 1e-4 * reference)
        score[(values < floor) & (np.abs(score) < floor)] = 0
        score[np.abs(score) < 16 * EPS * values[-1]] = 0
        values = np.maximum(values, 1e-3 * floor)
        enough = max(tol, float(problem.rounding(point.theta)[0]) / point.scale / 16)
        while True:
            step = vectors @ _within(radius, score, values)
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
            reuse = pilot_curvature is not None and here.is_curvature_fresh and length < 1e-2
            there = problem.totals(trial, here.curvature if reuse else None)
            if _is_lower(there, here, step):
                here, radius = there, max(radius, 2 * length)
                break
            radius = length / 4
        point = trial
    assert here is not None
    values = np.linalg.eigvalsh(here.curvature[:rank, :rank] * point.scale)
    is_flat = bool(values[0] < _SUSPECT * max(values[-1], 1e-2 * reference))
    return Solution(problem, point, here.curvature, n_iter, converged, is_flat)


def least_scale(problem: Problem, theta: Array) -> float:
    """Return the scale that counts as zero. Much below it, rounding would stall the steps."""
    # The typical y serves where the fitted line itself is zero.
    sizes = np.abs(problem.y[probe_rows(len(problem.y))])
    sizes = sizes if sizes.any() else np.abs(problem.y)
    typical = np.median(sizes[sizes > 0]) if sizes.any() else 0.0
    stalling = 1e-11 * max(np.linalg.norm(theta), typical) + 256 * problem.rounding(theta)[0]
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
