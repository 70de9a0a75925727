"""The likelihood of ``stan/lib/trials.stan`` and its gradient, vectorised over time."""

import math
from typing import NamedTuple

import numpy as np

from stancorr.jit import inner, kernel
from stancorr.types import Array

LARGEST = 30.0  # size of a log sd or a coordinate, beyond which the likelihood counts as zero


class Data(NamedTuple):
    """Observations, cell after cell. See `stancorr.models.observations` for the columns."""

    first: Array
    ends: Array
    n_means: int
    n_sds: int
    columns: Array  # (column, channel, time)
    load: Array
    lead: Array
    column_start: Array  # (cell + 1,)
    partial: Array  # (observation, channel), with NaN
    partial_at: Array
    partial_start: Array
    present: Array  # (cell, time): observations with any channel
    seen: Array  # (cell, channel, time): observations of each channel


@inner
def store_curves(new: Array, curves: Array, n_means: int, into: Array, sizes: Array) -> None:
    """Put (curve × cell, time) into (cell, curve, time), as exponentials except for the means."""
    for i, curve in enumerate(curves):
        beyond = 0
        for cell in range(len(into)):
            source, target = new[i * len(into) + cell], into[cell, curve]
            if curve < n_means:
                for n in range(source.size):
                    target[n] = source[n]
                continue
            for n in range(source.size):
                beyond += not abs(source[n]) < LARGEST
                # Unlike the C library's exp, a polynomial and six squarings vectorise.
                x, y = source[n] / 64, 1.0
                for order in (13.0, 12.0, 11.0, 10.0, 9.0, 8.0, 7.0, 6.0, 5.0, 4.0, 3.0, 2.0, 1.0):
                    y = 1 + y * x * (1 / order)
                for _ in range(6):
                    y *= y
                target[n] = y
        sizes[curve] = beyond


@inner
def build_factor(first: Array, ends: Array, grown: Array, factor: Array, rest: Array) -> None:
    """From exp(z) (pair, time): each entry, and the length of its row from there on."""
    for i in range(first.size):
        start = ends[i] - (i - first[i])
        for n in range(factor.shape[1]):
            rest[start, n] = 1.0
        for e in range(start, ends[i]):
            for n in range(factor.shape[1]):
                x = grown[e - i, n]
                part = rest[e, n] / (x * x + 1)
                factor[e, n], rest[e + 1, n] = part * (x * x - 1), 2 * part * x
        for n in range(factor.shape[1]):
            factor[ends[i], n] = rest[ends[i], n]


@kernel
def correlations(first: Array, ends: Array, grown: Array) -> Array:
    """From exp(z) (pair, time), in the same shape."""
    factor = np.empty((ends[-1] + 1, grown.shape[1]))
    build_factor(first, ends, grown, factor, np.empty_like(factor))
    out = np.zeros(grown.shape)
    for i in range(first.size):
        for j in range(first[i], i):
            pair = out[ends[i] - 2 * i + j]
            for k in range(first[i], j + 1):
                a, b = factor[ends[i] - i + k], factor[ends[j] - j + k]
                for n in range(pair.size):
                    pair[n] += a[n] * b[n]
    return out


@inner
def _log_sum(values: Array, powers: Array) -> float:
    """Σ power × log(value), with one logarithm for each run of equal powers."""
    total, product, power = 0.0, 1.0, powers[0]
    for n in range(values.size):
        if powers[n] != power or not 1e-100 < product < 1e100:
            total, product, power = total + power * math.log(product), 1.0, powers[n]
        product *= values[n]
    return total + power * math.log(product)


@inner
def _complete(
    data: Data, cell: int, work: Array, factor: Array, nu: float, divisor: float, slope: Array
) -> tuple[float, float, float]:
    """The terms of the observations that have every channel. See `evaluate` for the sums."""
    first, ends = data.first, data.ends
    channels, times = first.size, factor.shape[1]
    mean, shrink, gain, mean_slope, sd_slope = work[0], work[1], work[2], work[3], work[4]
    r, z, a, distance = work[5], work[6], work[7], work[8, 0]
    ones, terms, logs, ratios = work[8, 1], 0.0, 0.0, 0.0
    for column in range(data.column_start[cell], data.column_start[cell + 1]):
        y, load, lead = data.columns[column], data.load[column], data.lead[column]
        for n in range(times):
            distance[n], ones[n] = 0.0, 1.0
        for i in range(lead, channels):
            own = z[i]
            for n in range(times):
                own[n] = r[i, n] = (y[i, n] - load[n] * mean[i, n]) * shrink[i, n]
            for j in range(max(first[i], lead), i):
                entry, other = factor[ends[i] - i + j], z[j]
                for n in range(times):
                    own[n] -= entry[n] * other[n]
            for n in range(times):
                own[n] *= gain[i, n]
                distance[n] += own[n] * own[n]
        if nu > 0:
            for n in range(times):
                distance[n] = 1 + distance[n] / divisor
            total = _log_sum(distance, ones)
            terms, logs = terms - 0.5 * (nu + channels) * total, logs + total
            for n in range(times):
                ones[n] = (nu + channels) / (divisor * distance[n])
                ratios += ones[n] * (distance[n] - 1)
        else:
            for n in range(times):
                terms -= 0.5 * distance[n]
        if not len(slope):
            continue
        for i in range(lead, channels):
            for n in range(times):
                a[i, n] = ones[n] * z[i, n]
        for i in range(channels - 1, lead - 1, -1):
            own, diagonal = a[i], slope[ends[i]]
            for n in range(times):
                own[n] *= gain[i, n]
                diagonal[n] += own[n] * z[i, n]
            for n in range(times):
                sd_slope[i, n] += own[n] * r[i, n]
                mean_slope[i, n] += own[n] * load[n] * shrink[i, n]
            for j in range(max(first[i], lead), i):
                entry, into, other = factor[ends[i] - i + j], slope[ends[i] - i + j], a[j]
                for n in range(times):
                    other[n] -= entry[n] * own[n]
                    into[n] += own[n] * z[j, n]
    return terms, logs, ratios


@inner
def _partial(
    data: Data,
    cell: int,
    work: Array,
    factor: Array,
    nu: float,
    divisor: float,
    slope: Array,
    vectors: Array,
) -> tuple[float, float, float]:
    """The terms of the others. Each missing channel opens a direction that is projected out."""
    first, ends, channels = data.first, data.ends, data.first.size
    a = vectors[channels + 1]
    terms, logs, ratios, product = 0.0, 0.0, 0.0, 1.0
    for o in range(data.partial_start[cell], data.partial_start[cell + 1]):
        n, used, squares = data.partial_at[o], 0, 0.0
        for source in range(channels + 1):  # the last is the residual itself
            if source < channels and not math.isnan(data.partial[o, source]):
                continue
            for i in range(channels):
                x = 1.0 * (i == source)
                if source == channels and not math.isnan(data.partial[o, i]):
                    x = (data.partial[o, i] - work[0, i, n]) * work[1, i, n]
                for j in range(first[i], i):
                    x -= factor[ends[i] - i + j, n] * vectors[used, j]
                vectors[used, i] = x * work[2, i, n]
            for k in range(used):
                along = 0.0
                for i in range(channels):
                    along += vectors[k, i] * vectors[used, i]
                for i in range(channels):
                    vectors[used, i] -= along * vectors[k, i]
            squares = 0.0
            for i in range(channels):
                squares += vectors[used, i] ** 2
            if source < channels:
                product, scale = product * squares, 1 / math.sqrt(squares)
                for i in range(channels):
                    vectors[used, i] *= scale
                if product > 1e100:
                    terms, product = terms - 0.5 * math.log(product), 1.0
                used += 1
        damping = 1.0
        if nu > 0:
            total, power = math.log1p(squares / divisor), nu + channels - used
            damping = power / (divisor + squares)
            terms, logs = terms - 0.5 * power * total, logs + total
            ratios += damping * squares / divisor
        else:
            terms -= 0.5 * squares
        for k in range(used + 1 if len(slope) else 0):
            for i in range(channels):
                a[i] = vectors[k, i] * (damping if k == used else 1.0)
            for i in range(channels - 1, -1, -1):
                x = a[i] * work[2, i, n]
                for j in range(first[i], i):
                    a[j] -= factor[ends[i] - i + j, n] * x
                    slope[ends[i] - i + j, n] += x * vectors[k, j]
                slope[ends[i], n] += x * vectors[k, i]
                if k == used and not math.isnan(data.partial[o, i]):
                    work[3, i, n] += x * work[1, i, n]
                    work[4, i, n] += x * work[1, i, n] * (data.partial[o, i] - work[0, i, n])
    return terms - 0.5 * math.log(product), logs, ratios


@kernel
def evaluate(
    data: Data, curves: Array, nu: float, divisor: float, wanted: Array, out: Array
) -> tuple[float, float, float]:
    """The log likelihood of curves from `store_curves`: normal if ``nu`` is 0, else Student-t.

    The gradient for the ``wanted`` curves goes to ``out`` (wanted, cell, time). A Student-t lacks
    its normalising constant, and also returns minus twice the derivative in ``nu`` and twice that
    in ``divisor``.
    """
    first, ends, n_means, n_sds = data.first, data.ends, data.n_means, data.n_sds
    channels, entries, times = first.size, ends[-1] + 1, curves.shape[2]
    factor, rest = np.empty((entries, times)), np.empty((entries, times))
    slope, work = np.empty((entries if wanted.size else 0, times)), np.empty((9, channels, times))
    pair_slope = np.empty((entries - channels if wanted.size else 0, times))
    vectors, value, logs, ratios = np.empty((channels + 2, channels)), 0.0, 0.0, 0.0
    for cell in range(len(curves)):
        own, count = curves[cell], data.present[cell]
        build_factor(first, ends, own[n_means + n_sds :], factor, rest)
        for i in range(channels):
            for n in range(times):
                work[0, i, n] = own[i, n] if n_means else 0.0
            for n in range(times):
                work[1, i, n] = 1 / own[n_means + i, n] if n_sds else 1.0
            for n in range(times):
                work[2, i, n] = 1 / factor[ends[i], n]
            for n in range(times):
                work[3, i, n], work[4, i, n] = 0.0, -data.seen[cell, i, n]
            if first[i] < i:
                value += _log_sum(work[2, i], count)
            if n_sds:
                value += _log_sum(work[1, i], data.seen[cell, i])
        for e in range(len(slope)):
            for n in range(times):
                slope[e, n] = 0.0
        for part in (
            _complete(data, cell, work, factor, nu, divisor, slope),
            _partial(data, cell, work, factor, nu, divisor, slope, vectors),
        ):
            value, logs, ratios = value + part[0], logs + part[1], ratios + part[2]
        after = work[8, 0]
        for i in range(channels if wanted.size else 0):
            for n in range(times):
                after[n] = slope[ends[i], n] * factor[ends[i], n] - count[n]
            for e in range(ends[i] - 1, ends[i] - 1 - (i - first[i]), -1):
                for n in range(times):
                    direct = slope[e, n] * rest[e + 1, n] ** 2
                    pair_slope[e - i, n] = (direct - factor[e, n] * after[n]) / rest[e, n]
                    after[n] += slope[e, n] * factor[e, n]
        for k, curve in enumerate(wanted):
            if curve < n_means:
                source = work[3, curve]
            elif curve < n_means + n_sds:
                source = work[4, curve - n_means]
            else:
                source = pair_slope[curve - n_means - n_sds]
            for n in range(times):
                out[k, cell, n] = source[n]
    return value, logs, ratios
