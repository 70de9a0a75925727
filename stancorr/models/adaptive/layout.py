"""Where the sampler's hyperparameters and coefficients lie among a Stan program's parameters."""

import math

import numpy as np

from stancorr.bridge.program import BoundProgram, StanError
from stancorr.geometry import mercator
from stancorr.gp.spectral import Spectrum
from stancorr.jit.views import padded
from stancorr.mcmc.basis_curves.hyperpriors import Hyperpriors
from stancorr.mcmc.basis_curves.linear import AMPLITUDE, LENGTH, LEVEL, Terms
from stancorr.mcmc.basis_curves.target import Block, Point, used_coefficients
from stancorr.types import Array

from .problem import LEAST_NOISE, Problem

# As in the shipped programs. A copy that changes them is still sampled exactly, through Stan.
STEADY_SCALE, STEADY_PEAK = 1.5, 0.01
_EPISODE_PARTS = ("episode_size", "place", "width", "softness")
_POOLS = {
    AMPLITUDE: ("amplitude", "typical_amplitude", "amplitude_spread"),
    LENGTH: ("length_scale", "typical_length", "length_spread"),
    LEVEL: ("level", "typical_level", "level_spread"),
}
# Transformed and generated variables of the shipped programs, which a fit does not keep.
INTERNAL = ("mean_curves", "sd_curves", "curves", "corr", "mu", "sigma", "sd_over_scale")


class Layout:
    """The sampler's view of a bound program. It holds no reference to it, so it pickles.

    Hyperparameters are on Stan's unconstrained scale, and two constants follow them: the log of
    the level of means and log sds, and that of the steady rows.
    """

    def __init__(self, problem: Problem, bound: BoundProgram) -> None:
        self._structure, self.size = problem.structure, bound.size
        cells, channels, pairs = problem.cells, problem.channels, problem.pairs
        functions, values = len(problem.basis.frequency), cells.mixing.shape[1]
        columns = cells.n_fixed + cells.n_random
        terms = cells.n_fixed + cells.n_subjects * cells.n_random
        self.names: dict[str, Array] = {}
        """Where each named hyperparameter lies among the sampler's."""
        self.known: list[str] = []
        places: list[int] = []

        def find(name: str, *shape: int) -> Array:
            self.known.append(name)
            return _find(bound, name, shape)

        def hyper(name: str, *shape: int, kept: bool = True) -> Array:
            at = find(name, *shape)
            index = len(places) + np.arange(at.size).reshape(at.shape)
            if kept:
                self.names[name] = index
                places.extend(at.ravel())
            return index

        self._steady = find("steady", channels + pairs)
        scale_at = np.empty((2 * channels + pairs, columns, 3), dtype=np.int64)
        scale_at[..., LEVEL] = -2
        scale_at[2 * channels :, 0, LEVEL] = -1
        blocks: list[Block] = []
        for k, (name, on) in enumerate(zip(("mean", "sd"), problem.inferred, strict=True)):
            own = [hyper(f"{name}_{part}", columns, kept=on) for part in ("amplitude", "length")]
            scale_at[k * channels : (k + 1) * channels, :, AMPLITUDE:] = np.transpose(own)
            if on:
                curves = len(blocks) * channels + np.arange(channels)
                blocks.append(Block(name, curves, np.ravel(own)))
        pools: list[tuple[Array, Array, Array]] = []
        shared: list[Array] = []
        for kind, (name, typical, spread) in _POOLS.items():
            if kind != LEVEL or problem.is_study:
                count = columns - (kind == LEVEL)
                pools.append((hyper(name, count, pairs), hyper(typical, count), hyper(spread, 1)))
                scale_at[2 * channels :, columns - count :, kind] = pools[-1][0].T
                shared += pools[-1][1:]
        curves = len(blocks) * channels + np.arange(pairs)
        self.blocks = (*blocks, Block("corr", curves, np.concatenate(shared)))

        heights = find("height_raw", cells.n_fixed, pairs, -1)
        episodes = heights.shape[2]
        episode_at = np.zeros((len(scale_at), episodes, 4), dtype=np.int64)
        for part, name in enumerate(_EPISODE_PARTS):
            episode_at[2 * channels :, :, part] = hyper(name, pairs, episodes)
        self._hyper = np.array(places)

        raw = [
            find(f"{name}_raw", terms, count, functions)
            for name, count in (("mean", channels), ("sd", channels), ("change", pairs))
        ]
        noise = find("noise_raw", values, len(scale_at), functions)
        at = np.concatenate([np.concatenate(raw, axis=1), noise]).swapaxes(0, 1)
        heights = heights.swapaxes(0, 1).reshape(pairs, -1)
        heights = np.r_[np.full((2 * channels, heights.shape[1]), -1), heights]
        at = padded(np.c_[padded(at, -1).reshape(len(at), -1), heights], -1).astype(np.int64)
        at[2 * channels :, 0] = -1  # The steady rows take the place of these.
        kept = problem.curves
        self._held = at[kept] >= 0
        self._coefficients = at[kept][self._held]
        self.noise_at = np.ascontiguousarray(noise.swapaxes(0, 1)[kept])
        self._pairs = slice(len(kept) - pairs, None)
        others = [
            np.arange(bound.size)[at] for n, at in bound.layout.items() if n not in self.known
        ]
        self.extras = np.concatenate([np.zeros(0, dtype=np.int64), *others])

        self.terms = Terms.of(
            Spectrum.of(problem.basis),
            *cells.loadings,
            cells.mixing.any(axis=0).astype(float),
            np.maximum(problem.noise[kept], LEAST_NOISE),
            scale_at[kept] % (len(places) + 2),
            episode_at[kept],
            kept >= 2 * channels,
        )
        self.used = used_coefficients(self.terms)
        location_at, spread_at = np.full((2, len(places) + 2), -1)
        for members, centre, scale in pools:
            location_at[members], spread_at[members] = centre[:, None], scale
        partner_at = np.full(len(places) + 2, -1)
        partner_at[self.terms.scale_at[..., LENGTH]] = self.terms.scale_at[..., AMPLITUDE]
        partner_at[self.names["typical_length"]] = self.names["typical_amplitude"]
        moments = self._read_priors(bound, location_at, spread_at)
        self.priors = Hyperpriors(*moments, location_at, spread_at, partner_at)

    @property
    def typical(self) -> Array:
        """The hyperparameters at their priors' medians."""
        location, location_at = self.priors.location, self.priors.location_at
        return np.where(location_at >= 0, location[location_at], location)

    def position(self, hyper: Array, coefficients: Array, extras: Array) -> Array:
        """Stan's parameters. Those of a plugged-in mean or sd affect nothing, and stay at 0."""
        position = np.zeros(self.size)
        position[self._hyper], position[self.extras] = hyper[:-2], extras
        position[self._coefficients] = coefficients[self._held]
        position[self._steady] = mercator.to_rows(self.levels(coefficients), self._structure)
        return position

    def position_of(self, point: Point) -> Array:
        return self.position(point.hyper, point.coefficients, point.extras)

    def levels(self, coefficients: Array) -> Array:
        """The Mercator coordinates of the steady rows."""
        return STEADY_SCALE * coefficients[self._pairs, 0]

    def log_area(self, point: Point) -> float:
        """What turns a density on the rows' spheres into one in the sampler's coordinates."""
        return mercator.log_area(self.levels(point.coefficients), self._structure)[0]

    def pull_back(self, point: Point, gradient: Array) -> Array:
        """From Stan's gradient, that of the density with `log_area` in the coefficients."""
        result, z = np.zeros(self._held.shape), self.levels(point.coefficients)
        result[self._held] = gradient[self._coefficients]
        along = mercator.pull_back(z, gradient[self._steady], self._structure)
        result[self._pairs, 0] = STEADY_SCALE * (along + mercator.log_area(z, self._structure)[1])
        return result

    def _read_priors(
        self, bound: BoundProgram, location_at: Array, spread_at: Array
    ) -> tuple[Array, Array]:
        """Fit a normal to each hyperprior, from the program's gradient where no curve moves.

        A copy whose priors have other numbers thus stays on the compiled path.
        """
        pooled, gradient = location_at >= 0, np.zeros(self.size)
        members = np.bincount(spread_at[pooled], minlength=len(pooled))
        location, spread = np.full(len(pooled), -1.0), np.ones(len(pooled))
        for _ in range(3):
            slopes = []
            for side in (-1, 1):
                hyper = location + side * spread
                hyper[pooled] = hyper[location_at[pooled]]
                position = self.position(hyper, np.zeros(self._held.shape), 0.0 * self.extras)
                bound.gradient(position, gradient)
                slopes.append(np.r_[gradient[self._hyper], 0, 0] + members)
            curvature = (slopes[0] - slopes[1]) / (2 * spread)
            curvature = np.where(curvature > 0.04, curvature, 1 / spread**2)
            location = location + np.clip((slopes[0] + slopes[1]) / (2 * curvature), -5, 5)
            spread = curvature**-0.5
        location[-2:], spread[-2:] = (0.0, math.log(STEADY_SCALE)), 0.0
        # Rounding would otherwise let a seed's draws depend on the back end.
        return location.round(9), spread.round(9)


def _find(bound: BoundProgram, name: str, shape: tuple[int, ...]) -> Array:
    advice = "Keep the parameters of the shipped program, and add your own after them."
    if name not in bound.layout:
        raise StanError(f"{bound.program.name} has no parameter {name!r}. {advice}")
    span = bound.layout[name]
    try:
        return np.arange(span.start, span.stop).reshape(shape)
    except ValueError:
        raise StanError(f"{bound.program.name} changes the size of {name!r}. {advice}") from None
