"""Solves with K⁻¹ + S'FS: Markov curves, observed at knots with a precision that couples them.

K = G G' is the prior covariance of the curves, S picks the knots and F is block diagonal. The
solution for p is G z, where z is the posterior mean of innovations whose prior is N(G'p, I),
given that every knot was observed to be zero. A Kalman smoother over the knots finds it, so the
dense work grows with the number of knots and only scalar filters run at every time point.

Block b holds the curves ``members[bounds[b]:bounds[b + 1]]``, and ``process`` follows that order.
A block's state at a knot has four entries per curve: the lattice's three, and the constant term.
Blocks' matrices are stored end to end.
"""

import math
from typing import Any

import numpy as np

from stancorr.jit import kernel
from stancorr.types import Array

_BLAS_FROM = 5  # the block size from which a matrix product repays the call


@kernel
def _step_back(c: Array, n: int, l0: float, l1: float, l2: float) -> tuple[float, ...]:
    """The transpose of one lattice step: weights on its innovation and on the earlier state."""
    e1 = c[n, 3] * l0 - c[n, 0] * l1
    e2 = c[n, 4] * e1 - c[n, 1] * l2
    return c[n, 5] * e2, c[n, 0] * l0 + c[n, 3] * l1, c[n, 1] * e1 + c[n, 4] * l2, c[n, 2] * e2


@kernel
def coarsen(lattice: Array, knots: Array) -> tuple[Array, Array, Array]:
    """The lattice from knot to knot. The last knot must be the last time point.

    Returns each innovation's effect on the state at the next knot (process, time, 3), and the
    transition and its noise covariance (process, knot, 3, 3).
    """
    processes, times, _ = lattice.shape
    reach = np.empty((processes, times, 3))
    transition = np.empty((processes, knots.size, 3, 3))
    noise = np.zeros((processes, knots.size, 3, 3))
    for g in range(processes):
        c = lattice[g]
        for j in range(knots.size):
            before = knots[j - 1] if j else -1
            for a in range(3):
                l0, l1, l2 = 1.0 * (a == 0), 1.0 * (a == 1), 1.0 * (a == 2)
                for n in range(knots[j], before, -1):
                    reach[g, n, a], l0, l1, l2 = _step_back(c, n, l0, l1, l2)
                transition[g, j, a, 0], transition[g, j, a, 1], transition[g, j, a, 2] = l0, l1, l2
            for n in range(before + 1, knots[j] + 1):
                for a in range(3):
                    for b in range(3):
                        noise[g, j, a, b] += reach[g, n, a] * reach[g, n, b]
    return reach, transition, noise


@kernel
def _advance_rows(step: Array, cov: Array, out: Array) -> None:
    """out = A cov, for the transition A whose 3 × 3 block of curve i is step[:, :, i]."""
    size = step.shape[2]
    for i in range(size):
        for a in range(3):
            s0, s1, s2 = step[a, 0, i], step[a, 1, i], step[a, 2, i]
            for k in range(4 * size):
                out[a * size + i, k] = (
                    s0 * cov[i, k] + s1 * cov[size + i, k] + s2 * cov[2 * size + i, k]
                )
        for k in range(4 * size):
            out[3 * size + i, k] = cov[3 * size + i, k]


@kernel
def _invert_factor(matrix: Array, lower: Array, out: Array) -> float:
    """Write the inverse of the Cholesky factor to ``out``; return the log determinant."""
    size = len(matrix)
    product, log_det = 1.0, 0.0
    out[:] = 0.0
    for i in range(size):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= lower[i, k] * lower[j, k]
            lower[i, j] = total * out[j, j] if j < i else math.sqrt(total)
        scale = 1 / lower[i, i]
        for j in range(i):
            c = lower[i, j] * scale
            for k in range(j + 1):
                out[i, k] -= c * out[j, k]
        out[i, i] = scale
        product *= lower[i, i]
        if i % 16 == 15 or i == size - 1:
            log_det += 2 * math.log(product)
            product = 1.0
    return log_det


@kernel
def factor(
    transition: Array,
    noise: Array,
    amplitude: Array,
    level: Array,
    process: Array,
    bounds: Array,
    variance: Array,
) -> tuple[Array, Array, Array]:
    """Run the filter's covariance recursion. ``variance`` holds F⁻¹, as (knot, size, size).

    Returns, for each block and knot, the inverse factor R of the innovation covariance
    (size × size) and the gain R Cov(observation, state) (size × 4 size). Last comes
    log |F⁻¹ + S K S'| of each block.
    """
    knots = transition.shape[1]
    whiteners, gains = np.empty(variance.size), np.empty(4 * variance.size)
    log_det, at = np.zeros(bounds.size - 1), 0
    for block in range(bounds.size - 1):
        lo, size = bounds[block], bounds[block + 1] - bounds[block]
        wide, area = 4 * size, size * size
        cov, half = np.eye(wide), np.empty((wide, wide))
        step, cross = np.empty((3, 3, size)), np.empty((size, wide))
        total, lower = np.empty((size, size)), np.empty((size, size))
        scale, shift = amplitude[process[lo : lo + size]], level[process[lo : lo + size]]
        for j in range(knots):
            for i in range(size):
                for a in range(3):
                    for b in range(3):
                        step[a, b, i] = transition[process[lo + i], j, a, b]
            _advance_rows(step, cov, half)
            # cov is symmetric, so A cov A' = A (A cov)'.
            for r in range(wide):
                for k in range(wide):
                    cov[r, k] = half[k, r]
            _advance_rows(step, cov, half)
            cov, half = half, cov
            for i in range(size):
                for a in range(3):
                    for b in range(3):
                        cov[a * size + i, b * size + i] += noise[process[lo + i], j, a, b]
            for i in range(size):
                for k in range(wide):
                    cross[i, k] = scale[i] * cov[i, k] + shift[i] * cov[3 * size + i, k]
                for k in range(i + 1):
                    total[i, k] = (
                        variance[at + i * size + k]
                        + scale[k] * cross[i, k]
                        + shift[k] * cross[i, 3 * size + k]
                    )
            whitener = whiteners[at : at + area].reshape(size, size)
            gain = gains[4 * at : 4 * (at + area)].reshape(size, wide)
            log_det[block] += _invert_factor(total, lower, whitener)
            if size >= _BLAS_FROM:
                np.dot(whitener, cross, gain)
                np.dot(gain.T, gain, half)
                for r in range(wide):
                    for k in range(wide):
                        cov[r, k] -= half[r, k]
            else:
                for i in range(size):
                    for k in range(wide):
                        value = 0.0
                        for m in range(i + 1):
                            value += whitener[i, m] * cross[m, k]
                        gain[i, k] = value
                    for r in range(wide):
                        for k in range(wide):
                            cov[r, k] -= gain[i, r] * gain[i, k]
            at += area
    return whiteners, gains, log_det


@kernel
def _smooth(
    transition: Array,
    scale: Array,
    shift: Array,
    process: Array,
    whiteners: Array,
    gains: Array,
    drive: Array,
    constant: Array,
) -> None:
    """Smooth one block, in place.

    ``drive`` (curve, knot, 3) comes in as the prior mean of the state's increments, and leaves as
    the multipliers that correct them. ``constant`` goes from its prior to its posterior mean.
    """
    size, knots, _ = drive.shape
    wide = 4 * size
    whitener, gain = whiteners.reshape(knots, size, size), gains.reshape(knots, size, wide)
    state, surprise, work = np.zeros(wide), np.empty((knots, size)), np.empty(size)
    for i in range(size):
        state[3 * size + i] = constant[i]
    for j in range(knots):
        for i in range(size):
            g, x0, x1, x2 = process[i], state[i], state[size + i], state[2 * size + i]
            for a in range(3):
                state[a * size + i] = (
                    drive[i, j, a]
                    + transition[g, j, a, 0] * x0
                    + transition[g, j, a, 1] * x1
                    + transition[g, j, a, 2] * x2
                )
            work[i] = -scale[i] * state[i] - shift[i] * state[3 * size + i]
        for i in range(size):
            value = 0.0
            for k in range(size):
                value += whitener[j, i, k] * work[k]
            surprise[j, i] = value
            for k in range(wide):
                state[k] += value * gain[j, i, k]
    state[:] = 0.0
    for j in range(knots - 1, -1, -1):
        work[:] = 0.0
        for i in range(size):
            value = surprise[j, i]
            for k in range(wide):
                value -= gain[j, i, k] * state[k]
            for k in range(size):
                work[k] += value * whitener[j, i, k]
        for i in range(size):
            g, x0, x1, x2 = process[i], state[i], state[size + i], state[2 * size + i]
            x0 += scale[i] * work[i]
            state[3 * size + i] += shift[i] * work[i]
            drive[i, j, 0], drive[i, j, 1], drive[i, j, 2] = x0, x1, x2
            for a in range(3):
                state[a * size + i] = (
                    transition[g, j, 0, a] * x0
                    + transition[g, j, 1, a] * x1
                    + transition[g, j, 2, a] * x2
                )
    for i in range(size):
        constant[i] += state[3 * size + i]


@kernel
def solve(
    lattice: Array,
    reach: Array,
    transition: Array,
    whiteners: Array,
    gains: Array,
    amplitude: Array,
    level: Array,
    process: Array,
    bounds: Array,
    members: Array,
    knots: Array,
    vector: Array,
) -> Array:
    """(K⁻¹ + S'FS)⁻¹ times ``vector``, which has shape (curve, time)."""
    out = np.empty_like(vector)
    drive, constant = np.empty((len(vector), knots.size, 3)), np.empty(len(vector))
    scale, shift = amplitude[process], level[process]
    for i, g in enumerate(process):
        c, r, given, found = lattice[g], reach[g], vector[members[i]], out[members[i]]
        l0 = l1 = l2 = total = 0.0
        for j in range(knots.size - 1, -1, -1):
            d0 = d1 = d2 = 0.0
            for m in range(knots[j], knots[j - 1] if j else -1, -1):
                n: Any = np.uint64(m)  # spares the check for a negative index
                total += given[n]
                z, l0, l1, l2 = _step_back(c, n, l0 + scale[i] * given[n], l1, l2)
                found[n] = z
                d0, d1, d2 = d0 + r[n, 0] * z, d1 + r[n, 1] * z, d2 + r[n, 2] * z
            drive[i, j, 0], drive[i, j, 1], drive[i, j, 2] = d0, d1, d2
        constant[i] = shift[i] * total
    at = 0
    for block in range(bounds.size - 1):
        rows = slice(bounds[block], bounds[block + 1])
        end = at + knots.size * (bounds[block + 1] - bounds[block]) ** 2
        _smooth(
            transition,
            scale[rows],
            shift[rows],
            process[rows],
            whiteners[at:end],
            gains[4 * at : 4 * end],
            drive[rows],
            constant[rows],
        )
        at = end
    for i, g in enumerate(process):
        c, r, found = lattice[g], reach[g], out[members[i]]
        b0 = b1 = b2 = 0.0
        offset = shift[i] * constant[i]
        for j in range(knots.size):
            d0, d1, d2 = drive[i, j, 0], drive[i, j, 1], drive[i, j, 2]
            for m in range(knots[j - 1] + 1 if j else 0, knots[j] + 1):
                n = np.uint64(m)
                z = found[n] + r[n, 0] * d0 + r[n, 1] * d1 + r[n, 2] * d2
                e2 = c[n, 5] * z + c[n, 2] * b2
                e1 = c[n, 4] * e2 + c[n, 1] * b1
                b2 = c[n, 4] * b1 - c[n, 1] * e2
                b1 = c[n, 3] * b0 - c[n, 0] * e1
                b0 = c[n, 3] * e1 + c[n, 0] * b0
                found[n] = scale[i] * b0 + offset
    return out
