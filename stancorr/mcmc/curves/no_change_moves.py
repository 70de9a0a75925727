"""A second guide, for posteriors that leave open whether the rows change at all.

In the chart around a reference that bends, a steady row is a bent curve, which the guide can only
approximate. Under a long length scale that error is ruinous, so chains would neither reach such
length scales nor leave them. A guide around a nearly steady reference covers them.
"""

from collections.abc import Callable

import numpy as np

from stancorr.mcmc.scan import Clock, Info, State
from stancorr.types import Array

from .approximation.guide import Guide, Guides, SeriesTarget
from .approximation.laplace import Laplace, find_mode, marginal
from .hyper_moves import transport
from .trajectories import series_hmc

_FURTHER = 2.0  # in the log length scale
_PLAUSIBLE = 7.0  # how far below the mode's the log marginal posterior may lie there
_MISSED = 2.0  # by how much the main guide must understate it
_HANDOVER = 0.7  # how far below its own log length scale the second guide takes trajectories
_SHARE = 0.5  # of iterations, that add its hyperparameter moves


@np.errstate(all="ignore")
def steady_reference(target: SeriesTarget, laplace: Laplace) -> Array | None:
    """The mode at a much longer length scale of the rows, if it matters and needs its own guide."""
    spheres, position = target.spheres, laplace.position.copy()
    if not spheres.sizes.size:
        return None
    hyper = position[target.hyper]
    hyper[-1] += _FURTHER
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


class SteadyMoves:
    """The usual moves, extended by the guide around ``reference``. They share the main tuning."""

    def __init__(self, guides: Guides, reference: Array) -> None:
        self._main, self._own, self._reference = guides, Guides(guides.target), reference

    def trajectory(
        self, state: State, rng: np.random.Generator, clock: Clock
    ) -> tuple[State, Info]:
        """A trajectory keeps the length scale, so choosing its guide by that is exact."""
        length = self._main.target.hyper.stop - 1
        if state.position[length] < self._reference[length] - _HANDOVER:
            return series_hmc(self._main, state, rng, clock)
        return self._guided(series_hmc, state, rng, clock)

    def transport(self, state: State, rng: np.random.Generator, clock: Clock) -> tuple[State, Info]:
        if not clock.warming_up and rng.random() < _SHARE:
            state, _ = self._guided(transport, state, rng, clock)
        return state, {}

    def _guided(
        self,
        move: Callable[..., tuple[State, Info]],
        state: State,
        rng: np.random.Generator,
        clock: Clock,
    ) -> tuple[State, Info]:
        tuning = state.tuning | {"reference": self._reference}
        moved, info = move(self._own, state._replace(tuning=tuning), rng, clock)
        return moved._replace(tuning=state.tuning), info
