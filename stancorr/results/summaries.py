"""Summaries over the draws of each cell, in blocks, so that a large fit is never copied whole."""

import math
from collections.abc import Iterator
from numbers import Real

import numpy as np

from stancorr import memory
from stancorr.quantities import Band as Band
from stancorr.types import Array

_BLOCK_VALUES = 2**19
THINNING = (
    "Thin the draws: fit.idata = fit.idata.isel(draw=slice(0, None, 10), missing_dims='ignore')."
)


def spans(count: int, values_each: int) -> Iterator[slice]:
    """Cut ``range(count)`` into slices that hold a few megabytes each."""
    step = max(1, _BLOCK_VALUES // max(values_each, 1))
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))


def draw_spans(samples: tuple[int, int], values_each: int) -> Iterator[tuple[int, slice]]:
    """Indices into (chain, draw) that cover it in blocks of a few megabytes."""
    for chain in range(samples[0]):
        for span in spans(samples[1], values_each):
            yield chain, span


def require_memory(values: int, advice: str) -> None:
    """Refuse an array of floats that the machine cannot hold."""
    memory.require_memory(8 * values, "The result", advice)


def cell_blocks(draws: Array) -> Iterator[tuple[slice, Array]]:
    """Cut (chain, draw, ...) into fresh (cell, chain × draw) arrays, with their flat cells."""
    if draws.ndim == 2:
        draws = draws[:, :, None]
    samples, inner = draws.shape[0] * draws.shape[1], math.prod(draws.shape[3:])
    for span in spans(draws.shape[2], samples * inner):
        # Gathering first keeps the transposition within the processor's cache.
        block = np.ascontiguousarray(draws[:, :, span]).reshape(samples, -1)
        yield slice(span.start * inner, span.stop * inner), np.array(block.T, float, order="C")


def is_fixed(draws: Array) -> bool:
    """Whether ``draws`` is one value broadcast over chains and draws, as a plug-in is."""
    repeated = [draws.strides[axis] == 0 for axis in (0, 1) if draws.shape[axis] > 1]
    return bool(repeated) and all(repeated)


def check_prob(prob: float) -> None:
    if not isinstance(prob, Real) or not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, such as 0.95, but is {prob!r}.")


def sorted_quantile(ascending: Array, prob: float) -> Array:
    """NumPy's default quantile along a last axis that is already sorted."""
    place = prob * (ascending.shape[-1] - 1)
    below, above = ascending[..., math.floor(place)], ascending[..., math.ceil(place)]
    return below + (place % 1) * (above - below)


def band(draws: Array, prob: float) -> Band:
    """The mean and equal-tailed interval of ``draws`` (chain, draw, ...), each of shape (...)."""
    check_prob(prob)
    if is_fixed(draws):
        draws = draws[:1, :1]
    shape = draws.shape[2:]
    result = np.empty((3, math.prod(shape)))
    for where, block in cell_blocks(draws):
        block.sort(axis=1)
        lower, upper = (sorted_quantile(block, (1 + sign * prob) / 2) for sign in (-1, 1))
        result[:, where] = block.mean(axis=1), lower, upper
    return Band(*result.reshape(3, *shape))
