"""Two moves of the unmixing matrix W, whose first rows are the patterns' filters.

With the curves held, and n the weighted number of rows, its log density is

    (n + 1) log|det W| − Σ_j w_j' C_j w_j / 2.

C_j sums the scatter over time, divided by source j's variance, and adds the prior's ridge. It is
the same matrix C for all the steady sources.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dgetrf, dgetri

from stancorr.types import Array

from .gaps import GapTerms
from .hamiltonian import QUARTER_TURN, Trajectories, straight
from .problem import Problem

GapsAt = Callable[[Array], GapTerms] | None


def move_rows(
    unmixing: Array, problem: Problem, steady: Array, extra: Array, gaps: GapsAt, run: Trajectories
) -> Array:
    """Move all of W, in coordinates that whiten each row by its C_j = ``steady`` + ``extra[j]``."""
    rank, power = problem.rank, problem.weight * len(problem.y) + 1
    roots = np.linalg.cholesky(np.concatenate([steady + extra, [steady]]))
    identity = np.eye(problem.channels)
    inverses = np.array(
        [solve_triangular(r, identity, lower=True, check_finite=False) for r in roots]
    )

    def times(rows: Array, matrices: Array) -> Array:
        product = rows @ matrices[rank]
        product[:rank] = (rows[:rank, None] @ matrices[:rank])[:, 0]
        return product

    def evaluate(white: Array) -> tuple[float, Array]:
        matrix = times(white, inverses)
        factors, pivots, _ = dgetrf(matrix.T)
        value = power * np.log(np.abs(factors.diagonal())).sum() - np.vdot(white, white) / 2
        gradient = power * dgetri(factors, pivots, 32 * len(matrix), overwrite_lu=True)[0]
        if gaps:
            terms = gaps(matrix)
            value += terms.value
            gradient += 2 * matrix @ terms.precision
            gradient[:rank] += terms.filters
        return value, times(gradient, inverses.mT) - white

    # The determinant doubles the curvature of the moves that change the covariance.
    duration = QUARTER_TURN / np.sqrt(2)
    return times(run("steady", times(unmixing, roots), evaluate, straight, duration), inverses)


def rotate_patterns(
    unmixing: Array, problem: Problem, curves: Array, extra: Array, gaps: GapsAt, run: Trajectories
) -> Array:
    """Turn the patterns on their spheres, with the steady matrix held: W becomes Q W.

    Momentum (j, l) turns source j towards source l > j, and its mass is the Fisher information of
    that angle plus the curvature of the sphere itself. Q is a Cayley transform, which is reversible
    and keeps the uniform measure on rotations.
    """
    rank, size = problem.rank, problem.channels
    padded = np.column_stack([curves, np.zeros(len(curves))])
    ratios = (np.exp(padded).T * problem.count) @ np.exp(-padded)
    information = problem.weight * (ratios + ratios.T - 2 * len(problem.y))
    mass = information[:rank, np.minimum(np.arange(size), rank)] + size
    speed, first = np.triu(mass**-0.5, 1), np.eye(rank, size)
    identity = np.eye(2 * rank)

    def evaluate(matrix: Array) -> tuple[float, Array]:
        gradient = -(matrix[:rank, None] @ extra)[:, 0]
        value = np.vdot(gradient, matrix[:rank]) / 2
        if gaps:
            terms = gaps(matrix)
            value, gradient = value + terms.value, gradient + terms.filters
        torque = gradient @ matrix.T
        torque[:, :rank] -= torque[:, :rank].T.copy()
        return value, speed * torque

    def drift(matrix: Array, momentum: Array, time: float) -> tuple[Array, Array]:
        # The generator is left' right, of rank at most twice that of the model.
        angles = time * speed * momentum
        left, right = np.concatenate([first, -angles]), np.concatenate([angles, first])
        turn = np.linalg.solve(identity - right @ left.T / 2, right @ matrix)
        return matrix + left.T @ turn, momentum

    # Sources with similar curves leave an angle less well fixed than its information says.
    return run("rotation", unmixing, evaluate, drift, 2 * QUARTER_TURN)
