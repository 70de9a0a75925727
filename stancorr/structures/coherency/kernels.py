"""The likelihood of complex channels, as that of twice as many real ones.

``rows`` holds the complex factor and ``real`` its blocks, as in ``stan/lib/complex_rows.stan``.
"""

import math

from stancorr.jit import inner, light
from stancorr.jit.lanes import total
from stancorr.jit.views import vectors
from stancorr.structures.columns import Columns
from stancorr.structures.pairs.kernels import Factor, add_up, build, pull_back
from stancorr.types import Array


@inner
def _spread(rows: Factor, real: Factor) -> None:
    for i in range(len(rows.first)):
        end, upper, lower = rows.ends[i], real.ends[2 * i], real.ends[2 * i + 1]
        real.entries[upper] = real.entries[lower] = rows.entries[end]
        for part in range(2 * i, 2 * i + 2):
            real.gain[part], real.shrink[part] = rows.gain[i], rows.shrink[i]
        for k in range(2, i - rows.first[i] + 1, 2):
            re, im = rows.entries[end - k], rows.entries[end - k + 1]
            real.entries[upper - k], real.entries[upper - k + 1] = re, 0 - im
            real.entries[lower - k - 1], real.entries[lower - k] = im, re


@inner
def _gather(rows: Factor, real: Factor) -> None:
    """The transpose of `_spread`, on the slopes."""
    for i in range(len(rows.first)):
        end, upper, lower = rows.ends[i], real.ends[2 * i], real.ends[2 * i + 1]
        rows.slopes[end] = real.slopes[upper] + real.slopes[lower]
        rows.sd_slope[i] = real.sd_slope[2 * i] + real.sd_slope[2 * i + 1]
        for k in range(2, i - rows.first[i] + 1, 2):
            rows.slopes[end - k] = real.slopes[upper - k] + real.slopes[lower - k]
            rows.slopes[end - k + 1] = real.slopes[lower - k - 1] - real.slopes[upper - k + 1]


@light
def evaluate(
    rows: Factor,
    real: Factor,
    data: Columns,
    curves: Array,
    nu: float,
    divisor: float,
    sloped: bool,
    slopes: Array,
) -> tuple[float, float, float]:
    """As `pairs.kernels.evaluate`. The two parts of a channel are seen together."""
    known, value, logs, ratios, beyond = vectors(curves), 0.0, 0.0, 0.0, 0.0
    for cell in range(len(data.present)):
        for block in range(len(data.present[0])):
            beyond += build(rows, known, cell, block)
            _spread(rows, real)
            terms = add_up(real, data, cell, block, nu, divisor, sloped)
            value, logs, ratios = value + terms[0], logs + terms[1], ratios + terms[2]
            for i in range(rows.n_sds):
                value -= 2 * data.seen[cell, 2 * i, block] * known[i, cell, block]
            if sloped:
                _gather(rows, real)
                pull_back(rows, 2 * data.present[cell, block], vectors(slopes), cell, block)
    return -math.inf if total(beyond) > 0 else total(value), total(logs), total(ratios)


@light
def coherencies(rows: Factor, curves: Array, corr: Array, imag: Array) -> None:
    """From (coordinate, cell, time) to the real and imaginary parts (pair, cell, time)."""
    ends, entries = rows.ends, rows.entries
    for cell in range(len(vectors(corr)[0])):
        for block in range(len(vectors(corr)[0, 0])):
            build(rows, vectors(curves), cell, block)
            pair = 0
            for i in range(len(ends)):
                first = (rows.first[i] + i) // 2
                for j in range(first, i):
                    a = ends[i] - 2 * (i - j)
                    re, im = entries[a] * entries[ends[j]], entries[a + 1] * entries[ends[j]]
                    for k in range(2, 2 * (j - first) + 1, 2):
                        x, y = entries[ends[j] - k], entries[ends[j] - k + 1]
                        re += entries[a - k] * x + entries[a - k + 1] * y
                        im += entries[a - k + 1] * x - entries[a - k] * y
                    vectors(corr)[pair, cell, block], vectors(imag)[pair, cell, block] = re, im
                    pair += 1
