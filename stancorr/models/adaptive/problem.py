"""An adaptive model as its samplers see it: standardised trials, their cells and their noise."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from stancorr.design.cells import Cells
from stancorr.gp.spectral import POINTS_PER_FUNCTION, Basis
from stancorr.mcmc.basis_curves.dense import Group
from stancorr.mcmc.basis_curves.target import Information
from stancorr.spacing import spaced
from stancorr.structures.base import Covariance
from stancorr.types import Array

# Never quite zero, so that the sampler can reach any value of a curve through its noise.
LEAST_NOISE = 1e-5
_MOST_CELLS, _MOST_POINTS = 16, 256  # over which the information is averaged
_LEAST_GAIN, _MOST_STRETCH = 1e-6, 3.0


@dataclass(frozen=True)
class Problem:
    """``noise`` and ``pilot`` have a row for each of the covariance's curves, inferred or not.

    ``y`` is as the covariance arranges it, less the *evoked* part of its mean, which is too fast
    for the basis. A program gets that part as ``"data"`` beside the whole trials, or gets the
    trials with it ``"taken out"``, or has it ``"left in"`` and models it by itself.
    """

    y: Array
    times: Array
    basis: Basis
    covariance: Covariance
    cells: Cells
    weight: float
    noise: Array  # (curve, function): sd of the slow noise in one trial's coefficients
    pilot: Array  # (curve, J, function): a rough estimate of the values
    reported: Array  # rows of the design at which curves are reported
    is_study: bool
    student_t: bool
    evoked: Array  # (set of replicates, time, channel)
    replicates: Array  # the set of each cell
    evoked_as: Literal["data", "taken out", "left in"] = "data"

    def trials(self) -> dict[int, Array]:
        """Those of each cell."""
        return {cell: self.y[self.cells.of_trial == cell] for cell in range(len(self.cells.count))}

    def whole_trials(self) -> dict[int, Array]:
        """The same, with the evoked part if it is left in."""
        left = self.evoked[self.replicates] * (self.evoked_as == "left in")
        return {cell: y + left[cell] for cell, y in self.trials().items()}

    def stan_data(self, trials: dict[int, Array], factors: Array | float = 1.0) -> dict[str, Any]:
        """For these cells' trials. ``factors`` multiply each cell's weight."""
        cells, chosen, y = self.cells, list(trials), np.concatenate(list(trials.values()))
        counts, evoked = [*map(len, trials.values())], self.evoked[self.replicates[chosen]]
        if self.evoked_as != "taken out":
            y += np.repeat(evoked, counts, axis=0)
        evoked = evoked * (self.evoked_as == "data")
        noise = np.maximum(self.noise, LEAST_NOISE).T
        weight = np.full(len(chosen), self.weight) * factors
        data = self.covariance.stan_data() | {
            "M": len(y),
            "N": len(self.times),
            "K": len(noise),
            "t": self.times,
            "y": np.nan_to_num(y),
            "seen": np.isfinite(y).astype(float),
            "basis": self.basis.functions,
            "frequency": self.basis.frequency,
        }
        if not self.is_study:
            noise = noise * cells.mixing[0, 0]
            return data | {"evoked": evoked[0], "noise_sd": noise, "weight": weight[0]}
        return data | {
            "C": len(chosen),
            "F": cells.n_fixed,
            "S": cells.n_subjects,
            "Q": cells.n_random,
            "J": cells.mixing.shape[1],
            "G": len(self.reported),
            "start": np.cumsum([1, *counts]),
            "design": cells.design[chosen],
            "reported": self.reported,
            "evoked": evoked,
            "noise_sd": noise,
            "noise_design": cells.mixing[chosen],
            "weight": weight,
        }

    def information(self, values: Array, nu: float) -> Information:
        """The expected information at ``values``. ``nu`` is 0 for the normal likelihood.

        Curves that tie each other are rotated to the directions in which they are independent.
        """
        covariance, cells = self.covariance, spaced(len(self.cells.count), _MOST_CELLS)
        curves = self._curves(values, cells, spaced(len(self.times), _MOST_POINTS // len(cells)))
        rotation, sizes = np.eye(len(values)), np.zeros(0)
        for kind, block in zip(covariance.kinds, covariance.information(curves), strict=True):
            if kind.inferred and block.ndim == 2:
                span = slice(len(sizes), len(sizes) + kind.size)
                block, rotation[span, span] = np.linalg.eigh(block)
            sizes = np.append(sizes, np.maximum(block, 1e-6) if kind.inferred else [])
        # With the other curves free, one observation says about 1 of any of the coordinates.
        stretch = min(float(np.sqrt(block.max())), _MOST_STRETCH) if self.weight else 1.0
        gain = np.sqrt(self._observations(nu) * self._seen.mean() * sizes)
        return Information(np.maximum(gain, _LEAST_GAIN), rotation, stretch)

    def groups(self, nu: Callable[[Array], float]) -> tuple[Group, ...]:
        """The means, and the other curves, if there is one cell. ``nu`` takes the extras."""
        functions, covariance = self.basis.functions, self.covariance
        if self.cells.mixing.size > 1 or not self.weight:
            return ()
        times = spaced(len(functions), POINTS_PER_FUNCTION * functions.shape[1])
        seen = self._seen[times, None, None] / len(times)

        def curvature(means: bool, values: Array, extras: Array) -> Array:
            curves = self._curves(values, np.zeros(1, int), times)
            return self._observations(nu(extras)) * seen * covariance.curvature(curves, means)

        first = covariance.kinds[0].size * covariance.infers("mean")
        spans = {True: slice(0, first), False: slice(first, len(covariance.curves))}
        return tuple(
            Group(span, functions[times], partial(curvature, means))
            for means, span in spans.items()
            if span.stop
        )

    @cached_property
    def _seen(self) -> Array:
        """The share of each time's values that is not missing."""
        return np.isfinite(self.y).mean(axis=(0, 2))

    def _curves(self, values: Array, cells: Array, times: Array) -> Array:
        """(all curves, cell × time)."""
        functions, mixing = self.basis.functions[times], self.cells.mixing[cells]
        curves = np.zeros((self.covariance.size, len(cells) * len(times)))
        found = mixing @ values[..., : functions.shape[1]] @ functions.T
        curves[self.covariance.curves] = found.reshape(len(values), -1)
        return curves

    def _observations(self, nu: float) -> float:
        """How many normal and independent ones a trial is worth."""
        return self.weight * len(self.times) * (1 - 2 / (nu + self.y.shape[2] + 2) if nu else 1)
