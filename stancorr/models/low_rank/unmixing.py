"""Two moves of a subject's unmixing matrix W, whose first rows are the patterns' filters.

With the curves held, and n the weighted number of rows, its log density is

    (n + 1) log|det W| − Σ_j w_j' C_j w_j / 2.

C_j sums the scatter over time, divided by source j's variance, and adds the prior's ridge. It is
the same matrix C for all the steady sources. ``extra`` holds C_j − C.
"""

from typing import Any

import numpy as np
from scipy.linalg.blas import dtrmm, dtrsm

from stancorr.types import Array

from .hamiltonian import QUARTER_TURN, Trajectories, straight
from .likelihood import Normal
from .point import Point


def move_steady(
    point: Point, normal: Normal, steady: Array, extra: Array, run: Trajectories
) -> Array:
    """Move the steady matrix, with the directions of the patterns' loadings held.

    In an orthonormal basis that ends with those directions, W is triangular. Whitened by its C_j, a
    row then has standard normal entries and a chi on the diagonal, as in Bartlett's decomposition
    of a Wishart matrix. That is an exact draw, unless values are missing.
    """
    problem, subject, rng = normal.problem, normal.subject, run.rng
    (unmixing, curves, _), rank, size = subject.at_point(point), problem.rank, problem.channels
    # Here the patterns come last, and the triangle is the lower one.
    powers = problem.weight * len(subject.y) + 1 + rank + np.arange(size)
    if problem.subjects:
        loadings = point.shared.own[subject.number]
        apart = (loadings - point.shared.mean) * np.exp(-point.shared.log_sd)
        steady = steady + apart @ apart.T
    else:
        loadings = np.linalg.solve(unmixing, np.eye(size, rank))
        powers[-rank:] = problem.weight * len(subject.y) + np.arange(rank, 0, -1)
    basis, upper = np.linalg.qr(loadings, mode="complete")
    basis[:, :rank] *= np.sign(upper.diagonal())
    basis = np.ascontiguousarray(basis[:, ::-1])
    roots = np.linalg.cholesky(basis.T @ np.concatenate([[steady], steady + extra[::-1]]) @ basis)

    def each(rows: Array, operation: Any, transposed: bool = False) -> Array:
        """Each row times its root (dtrmm) or over it (dtrsm)."""
        parts = zip(roots, (rows[:-rank], *rows[-rank:, None]), strict=True)
        return np.vstack([operation(1, root.T, x.T, trans_a=transposed).T for root, x in parts])

    def evaluate(white: Array) -> tuple[float, Array]:
        matrix = each(np.tril(white), dtrsm)[::-1] @ basis.T
        terms = normal.gap_terms(matrix, curves)
        gradient = 2 * matrix @ terms.precision
        gradient[:rank] += terms.filters
        gradient = np.tril(each(gradient[::-1] @ basis, dtrsm, True)) - white
        gradient += np.diag(powers / white.diagonal())
        return terms.value + powers @ np.log(white.diagonal()) - np.vdot(white, white) / 2, gradient

    if normal.gaps:
        white = each(unmixing[::-1] @ basis, dtrmm)
        upper = np.linalg.qr(white[-rank - 1 :: -1, -rank - 1 :: -1]).R
        white[:-rank, :-rank] = (upper * np.sign(upper.diagonal())[:, None])[::-1, ::-1]
        # The entries above the diagonal are no part of W. They move as standard normals.
        white = np.tril(white) + np.triu(rng.standard_normal(white.shape), 1)
        white = np.tril(run("steady", white, evaluate, straight, QUARTER_TURN))
    else:
        white = np.tril(rng.standard_normal((size, size)), -1)
        white += np.diag(np.sqrt(rng.chisquare(powers + 1)))
    return each(white, dtrsm)[::-1] @ basis.T


def angle_information(normal: Normal, curves: Array) -> Array:
    """On the angle between each pattern's source and each other one, the steady ones last."""
    padded, count = np.column_stack([curves, np.zeros(len(curves))]), normal.subject.count
    ratios = (np.exp(padded).T * count) @ np.exp(-padded)
    return normal.problem.weight * np.maximum(ratios + ratios.T - 2 * count.sum(), 0)[:-1]


def rotate_patterns(point: Point, normal: Normal, extra: Array, run: Trajectories) -> Array:
    """Turn the patterns on their spheres, with the steady matrix held: W becomes Q W.

    Momentum (j, l) turns source j towards source l > j, and its mass is the Fisher information of
    that angle plus the curvature of the sphere itself. Q is a Cayley transform, which is reversible
    and keeps the uniform measure on rotations.
    """
    unmixing, curves, _ = normal.subject.at_point(point)
    rank, size = normal.problem.rank, normal.problem.channels
    mass = angle_information(normal, curves)[:, np.minimum(np.arange(size), rank)] + size
    speed, first = np.triu(mass**-0.5, 1), np.eye(rank, size)
    identity = np.eye(2 * rank)

    def evaluate(matrix: Array) -> tuple[float, Array]:
        gradient = -(matrix[:rank, None] @ extra)[:, 0]
        value = np.vdot(gradient, matrix[:rank]) / 2
        if normal.gaps:
            terms = normal.gap_terms(matrix, curves)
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
