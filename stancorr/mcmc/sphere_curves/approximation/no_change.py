"""A second guide, for posteriors that leave open whether the rows change at all.

In the chart around a reference that bends, a steady row is a bent curve, which the guide can only
approximate. Under a long length scale that error is ruinous, so chains would neither reach such
length scales nor leave them. A guide around a nearly steady reference covers them.
"""

import numpy as np

from stancorr.types import Array

from .guide import Guide, SeriesTarget
from .laplace import Laplace, find_mode, marginal

_FURTHER = 2.0  # in the log length scale
_PLAUSIBLE = 7.0  # how far below the mode's the log marginal posterior may lie there
_MISSED = 2.0  # by how much the main guide must understate it


@np.errstate(all="ignore")
def no_change_reference(target: SeriesTarget, laplace: Laplace) -> Array | None:
    """The mode at a much longer length scale of the rows, if it matters and needs its own guide."""
    spheres, position = target.spheres, laplace.position.copy()
    if not spheres.sizes.size or target.guide is not Guide:
        return None
    hyper = position[target.hyper]
    hyper[target.factor.length] += _FURTHER
    for start, size in zip(spheres.starts, spheres.sizes, strict=True):
        row = target.curves(position)[start : start + size]
        row[:] = row.mean(axis=1, keepdims=True) / np.linalg.norm(row.mean(axis=1))
    try:
        main, steady = Guide(target, laplace.position), find_mode(target, position)
        top, found = marginal(main, laplace.position[target.hyper]), marginal(steady, hyper)
        needed = found > top - _PLAUSIBLE and not marginal(main, hyper) > found - _MISSED
    except np.linalg.LinAlgError:
        return None
    return steady.reference if needed else None
