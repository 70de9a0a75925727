"""An adaptive model as its samplers see it: standardised trials, their cells and their noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stancorr.geometry.structure import Structure
from stancorr.gp.spectral import Basis
from stancorr.models.noise.influence import FEWEST_REPLICATES, influences
from stancorr.models.noise.spectrum import smooth_spectra
from stancorr.models.noise.weight import likelihood_weight
from stancorr.types import Array

from .cells import Cells

# Never quite zero, so that the sampler can reach any value of a curve through its noise.
LEAST_NOISE = 1e-5
_FEWEST_DEGREES = 3
_MOST_RUNS = 8  # that are read for the weight, where no trial has replicates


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


def survey(
    y: Array,
    times: Array,
    basis: Basis,
    structure: Structure,
    cells: Cells,
    replicates: Array,
    *,
    mean_known: bool,
    robust: bool,
    weight: float | None,
) -> tuple[float, Array, Array]:
    """The weight, unless it is given, the slow noise and the pilot of a `Problem`.

    Trials with the same number in ``replicates`` differ by noise alone. Its spectrum is split in
    two: a flat part, which sets the weight, and whatever rises above that at slower scales.
    """
    channels, (length, functions) = y.shape[2], basis.functions.shape
    curves = 2 * channels + len(structure.pair_entries)
    pilot = np.zeros((curves, cells.mixing.shape[1], functions))
    squares, units, freedom, degrees = np.zeros((curves, functions)), np.zeros(curves), 0.0, 0
    groups = [np.flatnonzero(replicates == number) for number in np.unique(replicates)]
    for members in groups:
        cell, size = cells.of_trial[members], len(members)
        mixing = (cells.mixing[cell] * (cells.count / np.bincount(cells.of_trial))[cell, None]).T
        for curve, found in influences(y[members], structure, mean_known=mean_known, robust=robust):
            share = max(found.seen.mean(), 1e-6)
            pulls = found.pull @ basis.functions / (length * share)
            # Outliers can throw a linear estimate far off.
            step = found.unit * np.clip(pulls, -3, 3)
            pilot[curve] += mixing @ (found.estimate @ basis.functions / length + step)
            units[curve] += found.unit**2 * size / len(y)
            if size >= FEWEST_REPLICATES:
                # Taking out the mean across trials makes their products alike.
                alike = 0.0 if mean_known or curve < channels else 1 / (size - 1) ** 2
                spread = ((pulls - pulls.mean(axis=0)) ** 2).sum(axis=0) * length * share
                squares[curve] += spread / (1 - alike) * (1 - (curve < channels) / size)
        if size >= FEWEST_REPLICATES:
            freedom, degrees = freedom + size - 1, degrees + size - 2 + mean_known
    noise = np.zeros((curves, functions))
    if weight is not None:
        return weight, noise, pilot
    if degrees < _FEWEST_DEGREES:
        chosen = groups[:: -(-len(groups) // _MOST_RUNS)]
        rows, columns = (index[structure.pair_entries] for index in structure.entries)
        pairs = rows, columns
        weights = [
            likelihood_weight(y[m], times, pairs=pairs, mean_known=mean_known, robust=robust)
            for m in chosen
        ]
        return float(np.median(weights)), noise, pilot
    blocks = np.split(np.arange(curves), [channels, 2 * channels])
    means, sds, pairs = (smooth_spectra(squares[block] / freedom, degrees) for block in blocks)
    flat = max(1.0, float(pairs[0][functions // 2]))
    # The sampler mixes the channels' means, and their sds, so each kind has one spectrum.
    for block, spectrum in zip(blocks, (means[0], sds[0], pairs[1]), strict=True):
        noise[block] = np.sqrt(np.maximum(spectrum - flat, 0) * units[block].mean() / length)
    return 1 / flat, noise, pilot
