"""An adaptive model as its samplers see it: standardised trials, their cells and their noise."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from stancorr.design.cells import Cells
from stancorr.gp.spectral import Basis
from stancorr.mcmc.basis_curves.target import Information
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
        covariance, functions = self.covariance, self.basis.functions
        mixing = self.cells.mixing[spaced(len(self.cells.count), _MOST_CELLS)]
        times = spaced(len(functions), _MOST_POINTS // len(mixing))
        curves = np.zeros((covariance.size, len(mixing) * len(times)))
        curves[covariance.curves] = (
            mixing @ values[..., : functions.shape[1]] @ functions[times].T
        ).reshape(len(values), -1)
        rotation, sizes = np.eye(len(values)), np.zeros(0)
        for kind, block in zip(covariance.kinds, covariance.information(curves), strict=True):
            if kind.inferred and block.ndim == 2:
                span = slice(len(sizes), len(sizes) + kind.size)
                block, rotation[span, span] = np.linalg.eigh(block)
            sizes = np.append(sizes, np.maximum(block, 1e-6) if kind.inferred else [])
        scale = self.weight * len(functions) * (1 - 2 / (nu + self.y.shape[2] + 2) if nu else 1)
        # With the other curves free, one observation says about 1 of any of the coordinates.
        stretch = min(float(np.sqrt(block.max())), _MOST_STRETCH) if self.weight else 1.0
        return Information(np.maximum(np.sqrt(scale * sizes), _LEAST_GAIN), rotation, stretch)


def spaced(size: int, most: int) -> Array:
    """At most so many indices, evenly spread."""
    return np.linspace(0, size - 1, min(size, most)).round().astype(int)
