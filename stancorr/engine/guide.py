"""A Gaussian approximation of a posterior over curves, for every value of the hyperparameters.

It gives trajectories their metric and hyperparameter moves their transport. It only proposes:
the target's own density accepts or rejects.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from .gaussian import Information, Precision
from .gp import Kernels, Prior, prior_at, resolution
from .rotations import Frames, Spheres
from .scan import Array, Density

# Knots per half period of the fastest wave that the data resolve.
_KNOT_DENSITY = 1.6
_FEWEST_KNOTS = 8


class Fisher(Protocol):
    """The likelihood's information about the chart coordinates, near a reference point."""

    def diagonal(self) -> Array:
        """Shape (tangent row, time)."""
        ...

    def blocks(self, gather: Callable[[Array], Array], knots: int) -> list[tuple[Array, Array]]:
        """Each block's tangent rows, and ``gather`` of its (time, size, size) array."""
        ...


@dataclass(frozen=True)
class SeriesTarget:
    """A posterior over curves with Gaussian-process priors.

    A position holds the curves (row by row, at ``curve_span``), the hyperparameters (at ``hyper``,
    of which those listed in ``sampled`` move) and any other parameters (at ``extras``).
    """

    density: Density
    curve_span: slice
    hyper: slice
    sampled: Array
    extras: Array
    spheres: Spheres
    kernels: Kernels
    process: Array  # of each curve
    prior_mean: Array  # of each curve
    fisher: Callable[[Array, Frames], Fisher]
    # Writes the likelihood's gradient. If None, the density supplies the whole gradient.
    fast_gradient: Callable[[Array, Array], None] | None

    def curves(self, position: Array) -> Array:
        """A view of the curves, with shape (row, time)."""
        return position[self.curve_span].reshape(len(self.process), -1)

    @cached_property
    def tangent_process(self) -> Array:
        return self.process[self.spheres.tangent_rows]

    def gradient(self, position: Array, prior: Prior, out: Array) -> bool:
        """Write the ambient gradient for curves and extras. False if the point is rejected."""
        if self.fast_gradient is None:
            return self.density.gradient(position, out) > -np.inf
        curves, into = self.curves(position), self.curves(out)
        self.fast_gradient(curves, into)
        prior.add_gradient(self.process, self.prior_mean, curves, into)
        return True


class Guide:
    """The approximation around one ``reference`` position, of which it is a pure function."""

    def __init__(self, target: SeriesTarget, reference: Array) -> None:
        self.target, self.reference = target, reference
        self._point = target.curves(reference)
        self._buffer = np.zeros_like(reference)
        self.frames = Frames(target.spheres, self._point)
        self.information = _information(target, reference, self.frames)
        self.extra_mass = _curvatures(target, reference)
        self._recent: dict[bytes, Precision] = {}
        self._centres: dict[bytes, Array] = {}

    def precision(self, hyper: Array) -> Precision:
        """Raises ``LinAlgError`` where a dense kernel matrix is numerically singular."""
        key = hyper.tobytes()
        found = self._recent.pop(key, None)
        if found is None:
            prior = prior_at(self.target.kernels, hyper)
            found = Precision(prior, self.target.tangent_process, self.information)
        # A chain needs two at a time: its own and the one proposed.
        if len(self._recent) > 1:
            oldest = next(iter(self._recent))
            del self._recent[oldest]
            self._centres.pop(oldest, None)
        self._recent[key] = found
        return found

    def centre(self, hyper: Array) -> Array:
        """The approximate mean in the chart: one Newton step from the reference."""
        key, precision = hyper.tobytes(), self.precision(hyper)
        if key not in self._centres:
            position = self.reference.copy()
            position[self.target.hyper] = hyper
            if not self.target.gradient(position, precision.prior, self._buffer):
                self._buffer[:] = 0
            force = self.frames.force(self._point, self.target.curves(self._buffer))
            self._centres[key] = self.frames.origin + precision.solve(force)
        return self._centres[key]

    def place(self, position: Array, hyper: Array, coordinates: Array) -> tuple[Array, float]:
        """A copy of ``position`` with these values, and the log density of surface measure."""
        moved = position.copy()
        moved[self.target.hyper] = hyper
        return moved, self.frames.unchart(coordinates, self.target.curves(moved))


class Guides:
    """Hands a chain's transitions the guide for the reference in its tuning state."""

    def __init__(self, target: SeriesTarget) -> None:
        self.target = target
        self._latest: Guide | None = None

    def __call__(self, tuning: dict[str, Array]) -> Guide:
        reference = tuning["reference"]  # replaced when it changes, never edited
        if self._latest is None or self._latest.reference is not reference:
            self._latest = Guide(self.target, reference)
        return self._latest


def _information(target: SeriesTarget, reference: Array, frames: Frames) -> Information:
    fisher = target.fisher(target.curves(reference), frames)
    times, process = target.kernels.times, target.tangent_process
    width = np.gradient(times)
    density = fisher.diagonal() / width
    frequency = np.max(
        [
            resolution(
                target.kernels, reference[target.hyper], g, density[process == g].max(axis=0)
            )
            for g in np.unique(process)
        ],
        axis=0,
    )
    knots_per_step = width * np.maximum(
        _KNOT_DENSITY * frequency / np.pi, _FEWEST_KNOTS / (times[-1] - times[0])
    )
    progress = np.concatenate([[0], np.cumsum(np.minimum(knots_per_step, 1)[1:])])
    wanted = np.linspace(0, progress[-1], int(np.ceil(progress[-1] - 1e-9)) + 1)
    knots = np.unique(np.rint(np.interp(wanted, progress, np.arange(len(times)))).astype(np.int64))

    # Each time point's information is split between the knots on either side of it.
    place = np.interp(times, times[knots], np.arange(len(knots)))
    share = (place % 1)[:, None, None]

    def gather(block: Array) -> Array:
        total = np.add.reduceat(block * (1 - share), knots)
        total[1:] += np.add.reduceat(block * share, knots)[:-1]
        # The ridge keeps the information invertible where data are missing.
        return total + np.eye(block.shape[1]) * (1e-3 / len(knots) + 1e-12 * total)

    members, blocks = zip(*fisher.blocks(gather, len(knots)), strict=True)
    return Information(knots, np.concatenate(members), list(blocks))


def _curvatures(target: SeriesTarget, reference: Array) -> Array:
    """Minus the second derivative in each extra parameter, or its size if that is negative."""
    mass, gradient = np.ones(len(target.extras)), np.zeros_like(reference)
    for k, index in enumerate(target.extras):
        slopes = []
        for shift in (-1e-3, 1e-3):
            position = reference.copy()
            position[index] += shift
            accepted = target.density.gradient(position, gradient) > -np.inf
            slopes.append(gradient[index] if accepted else np.nan)
        curvature = abs(slopes[1] - slopes[0]) / 2e-3
        if curvature > 1e-8:  # false for NaN
            mass[k] = max(curvature, 0.25)
    return mass
