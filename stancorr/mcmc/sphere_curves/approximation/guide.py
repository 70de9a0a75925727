"""A Gaussian approximation of a posterior over curves, for every value of the hyperparameters.

It gives trajectories their metric and hyperparameter moves their transport. It only proposes:
the target's own density accepts or rejects.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from typing import NamedTuple, Protocol

import numpy as np

from stancorr.geometry.curves import Frames, Spheres
from stancorr.gp.priors import Kernels, Prior, prior_at, resolution
from stancorr.mcmc.scan import Density
from stancorr.types import Array

from .precision import Information, Precision

# Knots are cheap if their dense algebra costs under this many operations a curve and time point.
_CHEAP_KNOTS = 40
_FEWEST_KNOTS = 8
_KEPT_GUIDES = 4
# A unit-vector GP is not Gaussian in the chart, so a Newton step that gains much also misses.
_SMALL_GAIN = 10.0
_MOST_NEWTON_STEPS = 4


class Fisher(Protocol):
    """The likelihood's information about the chart coordinates, near a reference point."""

    def diagonal(self) -> Array:
        """Shape (tangent row, time)."""
        ...

    def cost(self) -> int:
        """The sum of the cubes of the blocks' sizes."""
        ...

    def blocks(self, gather: Callable[[Array], Array], knots: int) -> list[tuple[Array, Array]]:
        """Each block's tangent rows, and ``gather`` of its (time, size, size) array."""
        ...


class Block(NamedTuple):
    """Curves that share one Gaussian process, and where its hyperparameters lie among all."""

    name: str
    process: int
    amplitude: int
    length: int


@dataclass(frozen=True)
class SeriesTarget:
    """A posterior over curves with Gaussian-process priors.

    A position holds the curves (row by row, at ``curve_span``), the hyperparameters (at ``hyper``,
    of which those of the ``blocks`` move) and any other parameters (at ``extras``). ``factor`` is
    the block that holds the rows of the factor. If rows have processes of their own, it is the
    first of those, and the others follow it without being ``blocks``.
    """

    density: Density
    curve_span: slice
    hyper: slice
    blocks: tuple[Block, ...]
    factor: Block
    extras: Array
    spheres: Spheres
    kernels: Kernels
    process: Array  # of each curve
    prior_mean: Array  # of each curve
    log_hyperprior: Callable[[Array], Array]  # of each process; it only guides proposals
    fisher: Callable[[Array, Array, Frames], Fisher]  # at given curves and extras
    # From curves and extras, writes the likelihood's gradient in the curves, and returns the
    # density's in the extras. If None, the density supplies the whole gradient.
    fast_gradient: Callable[[Array, Array, Array], Array] | None
    guide: "type[Guide]"  # the kind that finds the start, and that other kinds refine

    def curves(self, position: Array) -> Array:
        """A view of the curves, with shape (row, time)."""
        return position[self.curve_span].reshape(len(self.process), -1)

    @cached_property
    def sampled(self) -> Array:
        """The hyperparameters that move: each block's amplitude, then each one's length scale."""
        return np.array([(block.amplitude, block.length) for block in self.blocks]).T.ravel()

    @cached_property
    def tangent_process(self) -> Array:
        return self.process[self.spheres.tangent_rows]

    def gradient(self, position: Array, prior: Prior, out: Array) -> bool:
        """Write the ambient gradient for curves and extras. False if the point is rejected."""
        if self.fast_gradient is None:
            return self.density.gradient(position, out) > -np.inf
        curves, into = self.curves(position), self.curves(out)
        out[self.extras] = self.fast_gradient(curves, position[self.extras], into)
        prior.add_gradient(self.process, self.prior_mean, curves, into)
        return True


class Guide:
    """The approximation around one ``reference`` position. It is a pure function of its arguments.

    ``spread`` is the posterior sd of the sampled hyperparameters, over which it has to hold.
    """

    leaps = 0  # wide moves in an iteration, which only a guide that holds far out can carry
    every_time = False  # whether every time point is a knot

    def __init__(self, target: SeriesTarget, reference: Array, spread: Array | float = 0.0) -> None:
        self.target, self.reference = target, reference
        self._buffer = np.zeros_like(reference)
        self.frames = Frames(target.spheres, target.curves(reference))
        fisher = target.fisher(target.curves(reference), reference[target.extras], self.frames)
        self.diagonal = fisher.diagonal()
        knots = (
            np.arange(self.diagonal.shape[1]) if self.every_time else self._knots(fisher, spread)
        )
        self.information = _information(fisher, knots, target.kernels.times)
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
        """The approximate mean in the chart: Newton steps from the reference, usually one."""
        key, precision = hyper.tobytes(), self.precision(hyper)
        if key in self._centres:
            return self._centres[key]
        position = self.reference.copy()
        position[self.target.hyper] = hyper

        def step(centre: Array) -> tuple[Array, Array] | None:
            point = self.target.curves(position)
            if centre is not self.frames.origin:
                self.frames.unchart(centre, point)
            if not self.target.gradient(position, precision.prior, self._buffer):
                return None
            force = self.frames.force(point, self.target.curves(self._buffer))
            return force, precision.solve(force)

        self._centres[key] = newton(step, self.frames.origin, _MOST_NEWTON_STEPS, _SMALL_GAIN)
        return self._centres[key]

    def place(self, position: Array, hyper: Array, coordinates: Array) -> tuple[Array, float]:
        """A copy of ``position`` with these values, and the log density of surface measure."""
        moved = position.copy()
        moved[self.target.hyper] = hyper
        return moved, self.frames.unchart(coordinates, self.target.curves(moved))

    def _knots(self, fisher: Fisher, spread: Array | float) -> Array:
        target, diagonal = self.target, self.diagonal
        # Data with a few per cent of the prior's precision at a frequency hardly change its
        # posterior. Where they have more and the knots miss it, trajectories turn unstable.
        usual, rough = self.reference[target.hyper], self.reference[target.hyper].copy()
        rough[target.sampled] += spread * np.repeat([1.0, -2.0], len(target.sampled) // 2)
        knots = _knots(target, [(usual, diagonal / 0.03), (rough, diagonal / 0.1)])
        if len(knots) * fisher.cost() > _CHEAP_KNOTS * diagonal.size:
            knots = _knots(target, [(usual, diagonal / 0.3), (rough, diagonal / 3)])
        return knots


class Guides:
    """The guides of the chains in one process, each built once."""

    def __init__(self, target: SeriesTarget, kind: type[Guide] = Guide) -> None:
        self.target = target
        self._latest: tuple[Array, Array, Guide] | None = None
        # Chains take turns in one process, and each has its own reference.
        self._build = lru_cache(_KEPT_GUIDES)(
            lambda *raw: kind(target, *(np.frombuffer(part).copy() for part in raw))
        )

    def __call__(self, reference: Array, spread: Array) -> Guide:
        """Both arrays may be replaced between calls, but never edited."""
        if (
            self._latest is None
            or self._latest[0] is not reference
            or self._latest[1] is not spread
        ):
            self._latest = reference, spread, self._build(reference.tobytes(), spread.tobytes())
        return self._latest[2]


def _information(fisher: Fisher, knots: Array, times: Array) -> Information:
    def gather(block: Array) -> Array:
        total = gather_at(knots, times, block)
        # The ridge keeps the information invertible where data are missing.
        return total + np.eye(block.shape[1]) * (1e-3 / len(knots) + 1e-12 * total)

    members, blocks = zip(*fisher.blocks(gather, len(knots)), strict=True)
    return Information(knots, np.concatenate(members), list(blocks))


def gather_at(knots: Array, times: Array, blocks: Array) -> Array:
    """Split each time point's block between the knots on either side of it."""
    share = (np.interp(times, times[knots], np.arange(len(knots))) % 1)[:, None, None]
    total = np.add.reduceat(blocks * (1 - share), knots)
    total[1:] += np.add.reduceat(blocks * share, knots)[:-1]
    return total


def _knots(target: SeriesTarget, cases: list[tuple[Array, Array]]) -> Array:
    """Points half a period apart, of the fastest wave that any (hyper, information) resolves."""
    times, process = target.kernels.times, target.tangent_process
    width = np.gradient(times)
    frequency = np.full(len(times), np.pi * _FEWEST_KNOTS / (times[-1] - times[0]))
    for (hyper, information), g in product(cases, np.unique(process)):
        density = information[process == g].max(axis=0) / width
        frequency = np.fmax(frequency, resolution(target.kernels, hyper, g, density))
    progress = np.concatenate([[0], np.cumsum(np.minimum(width * frequency / np.pi, 1)[1:])])
    wanted = np.linspace(0, progress[-1], int(np.ceil(progress[-1] - 1e-9)) + 1)
    return np.unique(np.rint(np.interp(wanted, progress, np.arange(len(times)))).astype(np.int64))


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


def newton(
    step: Callable[[Array], tuple[Array, Array] | None], start: Array, most: int, small: float
) -> Array:
    """Climb while each step promises less than the last, until one promises less than ``small``.

    ``step`` gives the force at a point and the step from there, or None outside the support.
    """
    last_gain = np.inf
    for _ in range(most):
        found = step(start)
        if found is None or not (gain := 0.5 * np.vdot(*found)) < last_gain:
            break
        start, last_gain = start + found[1], gain
        if gain < small:
            break
    return start
