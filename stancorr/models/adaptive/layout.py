"""Where the sampler's hyperparameters and coefficients lie among a Stan program's parameters."""

import math
from collections.abc import Sequence

import numpy as np

from stancorr.bridge.program import BoundProgram, StanError
from stancorr.geometry import mercator
from stancorr.gp.spectral import Kernel, Spectrum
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
_ADVICE = "Keep the parameters of the shipped program, and add your own after them."


class Layout:
    """The sampler's view of a bound program. It holds no reference to it, so it pickles.

    Hyperparameters are on Stan's unconstrained scale. The user's ``own``, given by their places in
    Stan, come after those that the shipped program has. Two constants follow: the log of the level
    of the other kinds' curves, and that of the steady rows. `reading.read_layout` finds ``own``
    and the ``kernels``, one for each kind, and fills in the numbers of the priors.

    Attributes
    ----------
    names
        Where each named hyperparameter lies among the sampler's.
    known
        The names of the parameters that the shipped program has too.
    extras, hyper_at
        The places in Stan of all other parameters, and of the hyperparameters.
    """

    def __init__(
        self,
        problem: Problem,
        bound: BoundProgram,
        kernels: Sequence[Kernel] = (),
        own: Sequence[int] = (),
    ) -> None:
        covariance, cells = problem.covariance, problem.cells
        self._rows, self.size = covariance.rows, bound.size
        self.kernels = tuple(kernels) or (Kernel(),) * len(covariance.kinds)
        count, last = covariance.coordinates, slice(-covariance.coordinates, None)
        functions, values = len(problem.basis.frequency), cells.mixing.shape[1]
        columns = cells.n_fixed + cells.n_random
        terms = cells.n_fixed + cells.n_subjects * cells.n_random
        self.names: dict[str, Array] = {}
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

        def each(name: str, before: int, after: int) -> Array:
            """(before, coordinate, after), of a parameter that tied coordinates may share."""
            tied = 1 if _size(bound, name) == before * count * after else covariance.tied
            shape = (
                (before, count // tied) if name not in _EPISODE_PARTS else (count // tied, after)
            )
            return np.repeat(hyper(name, *shape).reshape(before, -1, after), tied, axis=1)

        self._steady = find("steady", len(self._rows.entries[0]))
        scale_at = np.empty((covariance.size, columns, 3), dtype=np.int64)
        scale_at[..., LEVEL], scale_at[last, 0, LEVEL] = -2, -1
        kept, blocks = covariance.curves, []
        for name, _, inferred in covariance.kinds[:-1]:
            scales = [hyper(f"{name}_{x}", columns, kept=inferred) for x in ("amplitude", "length")]
            scale_at[covariance.spans[name], :, AMPLITUDE:] = np.transpose(scales)
            if inferred:
                span = np.arange(covariance.size)[covariance.spans[name]]
                blocks.append(Block(name, np.searchsorted(kept, span), np.ravel(scales)))
        pools: list[tuple[Array, Array, Array]] = []
        for part, (name, typical, spread) in _POOLS.items():
            if part != LEVEL or problem.is_study:
                size = columns - (part == LEVEL)
                pools.append((each(name, size, 1)[..., 0], hyper(typical, size), hyper(spread, 1)))
                scale_at[last, columns - size :, part] = pools[-1][0].T

        episodes = _size(bound, "height_raw") // (cells.n_fixed * count)
        episode_at = np.zeros((covariance.size, episodes, 4), dtype=np.int64)
        heights = np.full((covariance.size, cells.n_fixed * episodes), -1)
        if episodes:
            found = find("height_raw", cells.n_fixed, count, episodes)
            heights[last] = found.swapaxes(0, 1).reshape(count, -1)
            for part, name in enumerate(_EPISODE_PARTS):
                episode_at[last, :, part] = each(name, 1, episodes)[0]
        self.own = len(places) + np.arange(len(own))
        self.hyper_at = np.array([*places, *own])
        shared = np.concatenate([*(at for pool in pools for at in pool[1:]), self.own])
        self.blocks = (*blocks, Block("corr", np.arange(len(kept))[last], shared, own=True))

        names = [*(kind.name for kind in covariance.kinds[:-1]), "change"]
        raw = [
            find(f"{name}_raw", terms, kind.size, functions)
            for name, kind in zip(names, covariance.kinds, strict=True)
        ]
        noise = find("noise_raw", values, covariance.size, functions)
        at = np.concatenate([np.concatenate(raw, axis=1), noise]).swapaxes(0, 1)
        at = padded(np.c_[padded(at, -1).reshape(len(at), -1), heights], -1).astype(np.int64)
        at[last, 0] = -1  # The steady rows take the place of these.
        self._held, self._last = at[kept] >= 0, last
        self._coefficients = at[kept][self._held]
        self.noise_at = np.ascontiguousarray(noise.swapaxes(0, 1)[kept])
        others = [at for name, at in bound.layout.items() if name not in self.known]
        self.extras = np.setdiff1d(np.r_[:0, *others], own).astype(np.int64)

        kinds = np.repeat(np.arange(len(raw)), [kind.size for kind in covariance.kinds])[kept]
        size = len(self.hyper_at) + 2
        self.terms = Terms.of(
            Spectrum.of(problem.basis, self.kernels),
            *cells.loadings,
            cells.mixing.any(axis=0).astype(float),
            np.maximum(problem.noise[kept], LEAST_NOISE),
            np.repeat(kinds[:, None], columns, axis=1),
            scale_at[kept] % size,
            episode_at[kept],
            kinds == len(raw) - 1,
            tied=covariance.tied,
        )
        self.used = used_coefficients(self.terms)
        self.priors = priors = Hyperpriors.of(np.zeros(size), np.ones(size))
        priors.location[-1], priors.spread[-2:] = math.log(STEADY_SCALE), 0.0
        for members, centre, scale in pools:
            priors.location_at[members], priors.spread_at[members] = centre[:, None], scale
        priors.partner_at[self.terms.scale_at[..., LENGTH]] = self.terms.scale_at[..., AMPLITUDE]
        priors.partner_at[self.names["typical_length"]] = self.names["typical_amplitude"]

    def position(self, hyper: Array, coefficients: Array | None, extras: Array | float) -> Array:
        """Stan's parameters. Those of a plugged-in mean or sd affect nothing, and stay at 0.

        With no ``coefficients``, all curves are flat.
        """
        coefficients = np.zeros(self.used.shape) if coefficients is None else coefficients
        position = np.zeros(self.size)
        position[self.hyper_at], position[self.extras] = hyper[:-2], extras
        position[self._coefficients] = coefficients[self._held]
        position[self._steady] = mercator.to_rows(self.levels(coefficients), self._rows)
        return position

    def position_of(self, point: Point) -> Array:
        return self.position(point.hyper, point.coefficients, point.extras)

    def new_point(self) -> Point:
        return Point.empty(self.terms, len(self.priors.location), len(self.extras))

    def levels(self, coefficients: Array) -> Array:
        """The Mercator coordinates of the steady rows."""
        return STEADY_SCALE * coefficients[self._last, 0]

    def log_area(self, point: Point) -> float:
        """What turns a density on the rows' spheres into one in the sampler's coordinates."""
        return mercator.log_area(self.levels(point.coefficients), self._rows)[0]

    def pull_back(self, point: Point, gradient: Array) -> Array:
        """From Stan's gradient, that of the density with `log_area` in the coefficients."""
        result, z = np.zeros(self._held.shape), self.levels(point.coefficients)
        result[self._held] = gradient[self._coefficients]
        along = mercator.pull_back(z, gradient[self._steady], self._rows)
        result[self._last, 0] = STEADY_SCALE * (along + mercator.log_area(z, self._rows)[1])
        return result


def _size(bound: BoundProgram, name: str) -> int:
    return len(range(bound.size)[bound.layout.get(name, slice(0))])


def _find(bound: BoundProgram, name: str, shape: tuple[int, ...]) -> Array:
    if name not in bound.layout:
        raise StanError(f"{bound.program.name} has no parameter {name!r}. {_ADVICE}")
    if _size(bound, name) != math.prod(shape):
        raise StanError(f"{bound.program.name} changes the size of {name!r}. {_ADVICE}")
    return np.arange(bound.size)[bound.layout[name]].reshape(shape)
