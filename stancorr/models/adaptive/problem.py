"""An adaptive model as its samplers see it: standardised trials, their cells and their noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stancorr.design.cells import Cells
from stancorr.geometry.structure import Structure
from stancorr.gp.spectral import Basis
from stancorr.types import Array

# Never quite zero, so that the sampler can reach any value of a curve through its noise.
LEAST_NOISE = 1e-5


@dataclass(frozen=True)
class Problem:
    """Channels are in the structure's order.

    ``noise`` and ``pilot`` have a row for each mean, each log sd and each pair, inferred or not.
    """

    y: Array
    times: Array
    basis: Basis
    structure: Structure
    cells: Cells
    inferred: tuple[bool, bool]  # the mean and the sd
    weight: float
    noise: Array  # (curve, function): sd of the slow noise in one trial's coefficients
    pilot: Array  # (curve, J, function): a rough estimate of the values
    reported: Array  # rows of the design at which curves are reported
    is_study: bool

    @property
    def channels(self) -> int:
        return self.y.shape[2]

    @property
    def pairs(self) -> int:
        return len(self.structure.pair_entries)

    @property
    def curves(self) -> Array:
        """Which curves are inferred."""
        sizes = self.channels, self.channels, self.pairs
        return np.flatnonzero(np.repeat([*self.inferred, True], sizes))

    def trials(self) -> dict[int, Array]:
        """Those of each cell."""
        return {cell: self.y[self.cells.of_trial == cell] for cell in range(len(self.cells.count))}

    def stan_data(self, trials: dict[int, Array], weight: Array) -> dict[str, Any]:
        """For these cells' trials, and a weight for each cell."""
        cells, chosen, y = self.cells, list(trials), np.concatenate(list(trials.values()))
        noise = np.maximum(self.noise, LEAST_NOISE).T
        data = {
            "M": len(y),
            "N": len(self.times),
            "D": self.channels,
            "P": self.pairs,
            "K": len(noise),
            "t": self.times,
            "y": np.nan_to_num(y),
            "seen": np.isfinite(y).astype(float),
            "basis": self.basis.functions,
            "frequency": self.basis.frequency,
            "first": self.structure.first + 1,
            "inferred": np.array(self.inferred, float),
        }
        if not self.is_study:
            return data | {"noise_sd": noise * cells.mixing[0, 0], "weight": weight[0]}
        return data | {
            "C": len(chosen),
            "F": cells.n_fixed,
            "S": cells.n_subjects,
            "Q": cells.n_random,
            "J": cells.mixing.shape[1],
            "G": len(self.reported),
            "start": np.cumsum([1, *map(len, trials.values())]),
            "design": cells.design[chosen],
            "reported": self.reported,
            "noise_sd": noise,
            "noise_design": cells.mixing[chosen],
            "weight": weight,
        }
