"""What a first look at the trials says: the noise to allow for, and roughly where curves lie."""

from typing import TYPE_CHECKING

import numpy as np

from stancorr.design.cells import Cells
from stancorr.gp.spectral import Basis
from stancorr.types import Array

from .influence import FEWEST_REPLICATES
from .spectrum import smooth_spectra

if TYPE_CHECKING:
    from stancorr.structures.base import Covariance

_FEWEST_DEGREES = 3
_MOST_RUNS = 8  # that are read for the weight, where no trial has replicates


def survey(
    y: Array,
    times: Array,
    basis: Basis,
    covariance: "Covariance",
    cells: Cells,
    replicates: Array,
    *,
    robust: bool,
    weight: float | None,
) -> tuple[float, Array, Array]:
    """The weight, unless it is given, the slow noise and the pilot of a `Problem`.

    Trials with the same number in ``replicates`` differ by noise alone. Its spectrum is split in
    two: a flat part, which sets the weight, and whatever rises above that at slower scales.
    """
    (length, functions), curves = basis.functions.shape, covariance.size
    mean_known, means = not covariance.infers("mean"), np.zeros(curves, bool)
    means[covariance.spans.get("mean", slice(0))] = True
    pilot = np.zeros((curves, cells.mixing.shape[1], functions))
    squares, units, freedom, degrees = np.zeros((curves, functions)), np.zeros(curves), 0.0, 0
    groups = [np.flatnonzero(replicates == number) for number in np.unique(replicates)]
    for members in groups:
        cell, size = cells.of_trial[members], len(members)
        mixing = (cells.mixing[cell] * (cells.count / np.bincount(cells.of_trial))[cell, None]).T
        for curve, found in covariance.influences(y[members], robust):
            share = max(found.seen.mean(), 1e-6)
            pulls = found.pull @ basis.functions / (length * share)
            # Outliers can throw a linear estimate far off.
            step = found.unit * np.clip(pulls, -3, 3)
            pilot[curve] += mixing @ (found.estimate @ basis.functions / length + step)
            units[curve] += found.unit**2 * size / len(y)
            if size >= FEWEST_REPLICATES:
                # Taking out the mean across trials makes their products alike.
                alike = 0.0 if mean_known or means[curve] else 1 / (size - 1) ** 2
                spread = ((pulls - pulls.mean(axis=0)) ** 2).sum(axis=0) * length * share
                squares[curve] += spread / (1 - alike) * (1 - means[curve] / size)
        if size >= FEWEST_REPLICATES:
            freedom, degrees = freedom + size - 1, degrees + size - 2 + mean_known
    noise = np.zeros((curves, functions))
    if weight is not None:
        return weight, noise, pilot
    if degrees < _FEWEST_DEGREES:
        chosen = groups[:: -(-len(groups) // _MOST_RUNS)]
        weights = [covariance.weight(y[members], times, robust) for members in chosen]
        return float(np.median(weights)), noise, pilot
    blocks = covariance.spans.values()
    *others, pairs = (smooth_spectra(squares[block] / freedom, degrees) for block in blocks)
    flat = max(1.0, float(pairs[0][functions // 2]))
    # The sampler mixes the channels' means, and their sds, so each kind has one spectrum.
    for block, spectrum in zip(blocks, (*(kind[0] for kind in others), pairs[1]), strict=True):
        noise[block] = np.sqrt(np.maximum(spectrum - flat, 0) * units[block].mean() / length)
    return 1 / flat, noise, pilot
