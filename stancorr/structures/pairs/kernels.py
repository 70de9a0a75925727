"""The likelihood of ``stan/lib/trials.stan`` and its gradient, a vector of times at once."""

import math
from dataclasses import dataclass

import numpy as np

from stancorr.geometry.structure import Structure
from stancorr.jit import inner, light
from stancorr.jit.functions import LARGEST_EXPONENT, exp, log
from stancorr.jit.lanes import WIDTH, Lanes, split, sqrt, total
from stancorr.jit.structs import Struct
from stancorr.jit.views import Vectors, vectors, zeros
from stancorr.structures.columns import Columns
from stancorr.types import Array


@dataclass(frozen=True)
class Factor(Struct):
    """The means, sds and Cholesky factor at a vector of times, and the likelihood's slopes in them.

    Curves come in this order: the means and the log sds, if there are any, and then the pairs.
    """

    first: Array
    ends: Array
    n_means: int
    n_sds: int
    mean: Vectors
    shrink: Vectors  # 1 over the sd
    gain: Vectors  # 1 over the diagonal
    entries: Vectors
    tanh: Vectors  # of each entry's coordinate
    pace: Vectors  # of each entry in its coordinate
    mean_slope: Vectors
    sd_slope: Vectors
    slopes: Vectors
    residual: Vectors
    pull: Vectors
    white: Vectors  # (channel + 1, channel): the directions of a column's holes, then its residual

    @classmethod
    def empty(cls, structure: Structure, inferred: tuple[bool, bool]) -> "Factor":
        channels, entries = len(structure.first), int(structure.diagonal[-1]) + 1
        sizes = [channels] * 3 + [entries] * 3 + [channels] * 2 + [entries] + [channels] * 2
        work = *(zeros(size * WIDTH) for size in sizes), zeros(channels + 1, channels * WIDTH)
        means, sds = (channels * on for on in inferred)
        return cls(np.array(structure.first), np.array(structure.diagonal), means, sds, *work)


@inner
def build(factor: Factor, curves: Vectors, cell: int, block: int) -> Lanes:
    """From (curve, cell, time). Returns how many curves are too large for `exp`."""
    row, beyond, limit = factor.n_means + factor.n_sds, 0.0, LARGEST_EXPONENT**2
    for i in range(len(factor.first)):
        factor.mean[i], factor.shrink[i], rest = 0.0, 1.0, 1.0
        if factor.n_means:
            factor.mean[i] = curves[i, cell, block]
        if factor.n_sds:
            x = curves[factor.n_means + i, cell, block]
            factor.shrink[i] = exp(0 - x)
            beyond += x * x > limit
        for e in range(factor.ends[i] - i + factor.first[i], factor.ends[i]):
            x = curves[row + e - i, cell, block]
            grown = exp(x)
            beyond += x * x > limit
            part = 1 / (grown * grown + 1)
            factor.tanh[e], sech = (grown * grown - 1) * part, 2 * grown * part
            factor.entries[e], factor.pace[e] = rest * factor.tanh[e], rest * sech * sech
            rest *= sech
        factor.entries[factor.ends[i]], factor.gain[i] = rest, 1 / rest
    return beyond


@light
def correlations(factor: Factor, curves: Array, corr: Array) -> None:
    """From (curve, cell, time) to (pair, cell, time)."""
    first, ends, entries, out = factor.first, factor.ends, factor.entries, vectors(corr)
    for cell in range(len(out[0])):
        for block in range(len(out[0, 0])):
            build(factor, vectors(curves), cell, block)
            for i in range(len(first)):
                for j in range(first[i], i):
                    found = 0.0
                    for k in range(first[i], j + 1):
                        found += entries[ends[i] - i + k] * entries[ends[j] - j + k]
                    out[ends[i] - 2 * i + j, cell, block] = found


@inner
def _whiten(factor: Factor, lead: int, used: int) -> Lanes:
    """Whiten the residual into ``white[used]``, less its parts along earlier rows. Square that."""
    white, squares = factor.white[used], 0.0
    for i in range(lead, len(white)):
        x, row = factor.residual[i], factor.ends[i] - i
        for j in range(factor.first[i] if factor.first[i] > lead else lead, i):
            x -= factor.entries[row + j] * white[j]
        white[i] = x * factor.gain[i]
    for k in range(used):
        along, other = 0.0, factor.white[k]
        for i in range(len(white)):
            along += other[i] * white[i]
        for i in range(len(white)):
            white[i] -= along * other[i]
    for i in range(lead, len(white)):
        squares += white[i] * white[i]
    return squares


@inner
def _add_slopes(factor: Factor, lead: int, white: Vectors, weight: Lanes) -> None:
    """Those of -weight × white² / 2 in the entries. ``pull`` gets minus that in the residual."""
    pull = factor.pull
    for i in range(lead, len(pull)):
        pull[i] = weight * white[i]
    for i in range(len(pull) - 1, lead - 1, -1):
        x, row = pull[i] * factor.gain[i], factor.ends[i] - i
        for j in range(factor.first[i] if factor.first[i] > lead else lead, i):
            pull[j] -= factor.entries[row + j] * x
            factor.slopes[row + j] += x * white[j]
        factor.slopes[row + i] += x * white[i]
        pull[i] = x


@inner
def _column(
    factor: Factor, data: Columns, column: int, nu: float, divisor: float, sloped: bool
) -> tuple[Lanes, Lanes, Lanes]:
    """One column's terms of `evaluate`. Each hole opens a direction that is projected out."""
    channels, lead, load = len(factor.first), data.lead[column], data.load[column]
    holes, residual = data.hole_start[column + 1] - data.hole_start[column], factor.residual
    value = logs = ratios = 0.0
    for used in range(holes + 1):
        for i in range(lead, channels):
            if used < holes:
                residual[i] = data.holes[data.hole_start[column] + used] == i
            else:
                residual[i] = (data.y[column, i] - load * factor.mean[i]) * factor.shrink[i]
        squares, white, weight = _whiten(factor, lead, used), factor.white[used], 1.0
        if used < holes:
            squares += squares == 0
            scale = 1 / sqrt(squares)
            for i in range(channels):
                white[i] *= scale
            value += log(scale)
        elif nu > 0:
            logs, power = log(1 + squares * (1 / divisor)), nu + data.size[column]
            weight = power / (divisor + squares)
            value, ratios = value - 0.5 * power * logs, weight * squares * (1 / divisor)
        else:
            value -= 0.5 * squares
        if sloped:
            _add_slopes(factor, lead, white, weight)
    for i in range(lead, channels * sloped):
        factor.mean_slope[i] += factor.pull[i] * load
        factor.sd_slope[i] += factor.pull[i] * residual[i]
    return value, logs, ratios


@inner
def add_up(
    factor: Factor, data: Columns, cell: int, block: int, nu: float, divisor: float, sloped: bool
) -> tuple[Lanes, Lanes, Lanes]:
    """The terms of `evaluate` at one vector of times, but for the log sds' part in the value."""
    at, (mantissa, exponent) = cell * len(data.present[0]) + block, split(1.0)
    for i in range(len(factor.first)):
        factor.mean_slope[i], factor.sd_slope[i] = 0.0, 0 - data.seen[cell, i, block]
        mantissa, power = split(mantissa * factor.gain[i])
        exponent += power
    value = data.present[cell, block] * (log(mantissa) + math.log(2) * exponent)
    logs = ratios = 0.0
    for e in range(len(factor.slopes) * sloped):
        factor.slopes[e] = 0.0
    for column in range(data.start[at], data.start[at + 1]):
        terms = _column(factor, data, column, nu, divisor, sloped)
        value, logs, ratios = value + terms[0], logs + terms[1], ratios + terms[2]
    return value, logs, ratios


@inner
def pull_back(factor: Factor, count: Lanes, out: Vectors, cell: int, block: int) -> None:
    """To slopes in the curves. The log of each diagonal entry counts ``count`` times."""
    n_means, row = factor.n_means, factor.n_means + factor.n_sds
    for i in range(len(factor.first)):
        if n_means:
            out[i, cell, block] = factor.mean_slope[i] * factor.shrink[i]
        if factor.n_sds:
            out[n_means + i, cell, block] = factor.sd_slope[i]
        end = factor.ends[i]
        after = factor.slopes[end] * factor.entries[end] - count
        for e in range(end - 1, end - 1 - i + factor.first[i], -1):
            slope = factor.slopes[e]
            out[row + e - i, cell, block] = slope * factor.pace[e] - factor.tanh[e] * after
            after += slope * factor.entries[e]


@light
def evaluate(
    factor: Factor,
    data: Columns,
    curves: Array,
    nu: float,
    divisor: float,
    sloped: bool,
    slopes: Array,
) -> tuple[float, float, float]:
    """The log likelihood of (curve, cell, time): normal if ``nu`` is 0, else Student-t.

    If ``sloped``, its gradient goes to ``slopes``. A Student-t lacks its normalising
    constant, and also returns minus twice the derivative in ``nu`` and twice that in ``divisor``.
    """
    known, value, logs, ratios, beyond = vectors(curves), 0.0, 0.0, 0.0, 0.0
    for cell in range(len(data.present)):
        for block in range(len(data.present[0])):
            beyond += build(factor, known, cell, block)
            terms = add_up(factor, data, cell, block, nu, divisor, sloped)
            value, logs, ratios = value + terms[0], logs + terms[1], ratios + terms[2]
            for i in range(factor.n_sds):
                value -= data.seen[cell, i, block] * known[factor.n_means + i, cell, block]
            if sloped:
                pull_back(factor, data.present[cell, block], vectors(slopes), cell, block)
    return -math.inf if total(beyond) > 0 else total(value), total(logs), total(ratios)
