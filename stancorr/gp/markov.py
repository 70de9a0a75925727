"""The Markov Matérn process as a lattice filter, in time linear in the number of points.

The process is set by its partial correlations at lags 1 to 3 (see stan/lib/gp.stan). Its state
is three uncorrelated unit-variance residuals, of which the first is the curve itself, and each
step rotates that state together with one new innovation. Rotations lose no accuracy however fine
the grid is, whereas the precision matrix would have a condition number of (length / step)^6.
"""

import math

import numpy as np

from stancorr.jit import kernel
from stancorr.types import Array

LAGS = 3
_NO_NEIGHBOUR = 1e12  # a step after which nothing is remembered
_SMALLEST_STEP = 1e-4


def spans(times: Array) -> tuple[Array, Array]:
    """The distinct mean steps over 1 to 3 lags, and an index (lag, time) into them.

    Times that almost coincide are first moved a little apart. Otherwise their step would sit at
    its floor while the others follow the length scale, and a curve that is smooth at one length
    scale would have a kink at every other.
    """
    gaps = np.diff(times)
    least = min(_SMALLEST_STEP * (times[-1] - times[0]), 0.2 * np.median(gaps)) if gaps.size else 0
    times = times + np.concatenate([[0], np.cumsum(np.maximum(least - gaps, 0))])
    steps = np.full((LAGS, len(times)), _NO_NEIGHBOUR)
    for lag in range(1, LAGS + 1):
        steps[lag - 1, lag:] = (times[lag:] - times[:-lag]) / lag
    # Steps of an even grid differ by rounding error alone.
    mantissa, exponent = np.frexp(steps)
    distinct, index = np.unique(np.ldexp(mantissa.round(8), exponent), return_inverse=True)
    return distinct, index.reshape(steps.shape)


@kernel
def _partial(step: float, order: int, lag: int) -> tuple[float, float]:
    if lag > order:
        return 0.0, 1.0
    if lag == order:
        sign = -1.0 if order == 2 else 1.0
        return sign * math.exp(-order * step), math.sqrt(-math.expm1(-2 * order * step))
    a, m = math.exp(-step), -math.expm1(-2 * step)
    b = a * a
    if order == 2:
        return 2 * a / (1 + b), m / (1 + b)
    u, v = 1 + b * (1 + b), 1 + b * (4 + b)
    if lag == 1:
        return 3 * a * (1 + b) / v, m * math.sqrt(u) / v
    return -3 * b / u, m * math.sqrt(v) / u


@kernel
def lattices(span: Array, span_at: Array, order: Array, length: Array) -> Array:
    """Shape (process, time, 6): partial correlations at lags 1 to 3, then their complements."""
    out = np.empty((order.size, span_at.shape[1], 2 * LAGS))
    table = np.empty((span.size, 2))
    for g in range(order.size):
        rate = math.sqrt(2.0 * order[g] - 1) / length[g]
        for lag in range(LAGS):
            for u in range(span.size):
                step = max(span[u] * rate, _SMALLEST_STEP)
                table[u, 0], table[u, 1] = _partial(step, order[g], lag + 1)
            for n in range(span_at.shape[1]):
                out[g, n, lag] = table[span_at[lag, n], 0]
                out[g, n, LAGS + lag] = table[span_at[lag, n], 1]
    return out


@kernel
def filters(lattice: Array, amplitude: Array, level: Array) -> tuple[Array, Array, Array]:
    """A square root of each process's precision: (I − u u') W, with W banded.

    Returns W's diagonals (process, lag 0 to 3, time), u (process, time), and the log determinant
    of the precision (process,).
    """
    processes, times, _ = lattice.shape
    taps = np.zeros((processes, LAGS + 1, times))
    update, log_det = np.zeros((processes, times)), np.zeros(processes)
    for g in range(processes):
        # Levinson's recursion. The backward residuals of the previous point are p (order 1) and
        # r (order 2), as coefficients of the curve's latest values.
        p0 = p1 = r0 = r1 = r2 = 0.0
        norm2, product = 0.0, 1.0
        for n in range(times):
            k1, k2, k3 = lattice[g, n, 0], lattice[g, n, 1], lattice[g, n, 2]
            g1, g2, g3 = 1 / lattice[g, n, 3], 1 / lattice[g, n, 4], 1 / lattice[g, n, 5]
            a0, a1 = g1, -k1 * g1
            b0, b1, b2 = g2 * a0, g2 * (a1 - k2 * p0), -g2 * k2 * p1
            gain = g3 / amplitude[g]
            c0, c1, c2, c3 = (
                gain * b0,
                gain * (b1 - k3 * r0),
                gain * (b2 - k3 * r1),
                -gain * k3 * r2,
            )
            r0, r1, r2 = -g2 * k2 * a0, g2 * (p0 - k2 * a1), g2 * p1
            p0, p1 = a1, a0
            taps[g, 0, n], taps[g, 1, n], taps[g, 2, n], taps[g, 3, n] = c0, c1, c2, c3
            update[g, n] = c0 + c1 + c2 + c3
            norm2 += update[g, n] ** 2
            product *= c0
            if not 1e-100 < product < 1e100:
                log_det[g] += 2 * math.log(product)
                product = 1.0
        inflation = 1 + level[g] ** 2 * norm2
        log_det[g] += 2 * math.log(product) - math.log(inflation)
        update[g] *= math.sqrt((1 - 1 / math.sqrt(inflation)) / norm2)
    return taps, update, log_det


@kernel
def _project(u: Array, z: Array) -> None:
    dot = 0.0
    for n in range(z.size):
        dot += u[n] * z[n]
    for n in range(z.size):
        z[n] -= dot * u[n]


@kernel
def _whiten(c: Array, padded: Array, z: Array) -> None:
    """z = W f, where ``padded`` is f after three zeros."""
    for n in range(z.size):
        z[n] = (
            c[0, n] * padded[n + 3]
            + c[1, n] * padded[n + 2]
            + c[2, n] * padded[n + 1]
            + c[3, n] * padded[n]
        )


@kernel
def _whiten_transposed(c: Array, z: Array, out: Array) -> None:
    times = z.size
    for n in range(times - LAGS):
        out[n] = (
            c[0, n] * z[n]
            + c[1, n + 1] * z[n + 1]
            + c[2, n + 2] * z[n + 2]
            + c[3, n + 3] * z[n + 3]
        )
    for n in range(max(times - LAGS, 0), times):
        out[n] = 0.0
        for lag in range(times - n):
            out[n] += c[lag, n + lag] * z[n + lag]


@kernel
def root(taps: Array, update: Array, process: Array, curves: Array) -> Array:
    """Multiply each curve by the square root of its process's precision."""
    out, padded = np.empty_like(curves), np.zeros(curves.shape[1] + LAGS)
    for j, g in enumerate(process):
        for n in range(curves.shape[1]):
            padded[n + LAGS] = curves[j, n]
        _whiten(taps[g], padded, out[j])
        _project(update[g], out[j])
    return out


@kernel
def root_transposed(taps: Array, update: Array, process: Array, noise: Array) -> Array:
    """The transpose of ``root``."""
    out, z = np.empty_like(noise), np.empty(noise.shape[1])
    for j, g in enumerate(process):
        for n in range(z.size):
            z[n] = noise[j, n]
        _project(update[g], z)
        _whiten_transposed(taps[g], z, out[j])
    return out


@kernel
def colour(taps: Array, process: Array, noise: Array) -> Array:
    """W⁻¹ times each row: standard normals become curves without the constant term."""
    out = noise.copy()
    for j, g in enumerate(process):
        for n in range(out.shape[1]):
            for lag in range(1, min(LAGS, n) + 1):
                out[j, n] -= taps[g, lag, n] * out[j, n - lag]
            out[j, n] /= taps[g, 0, n]
    return out


@kernel
def add_gradient(
    taps: Array, update: Array, process: Array, mean: Array, curves: Array, out: Array
) -> None:
    """Subtract precision × (curve − mean) from each row of ``out``."""
    times = curves.shape[1]
    padded, z, pull = np.zeros(times + LAGS), np.empty(times), np.empty(times)
    for j, g in enumerate(process):
        for n in range(times):
            padded[n + LAGS] = curves[j, n] - mean[j]
        _whiten(taps[g], padded, z)
        _project(update[g], z)
        _project(update[g], z)
        _whiten_transposed(taps[g], z, pull)
        for n in range(times):
            out[j, n] -= pull[n]
