"""A steady model as its samplers see it: estimates in coordinates that vary independently.

Pairs rise and fall together, from one subject or trial to the next. Taking them as independent
would get the band of any one correlation wrong, by a factor of up to three on real EEG. So the
coordinates lie along the principal axes of that variation, which no order of the channels affects.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stancorr.design.cells import Cells, gather
from stancorr.structures.roots import to_pairs
from stancorr.types import Array

from .estimates import Estimates

# Beyond the axes that the estimates need, those of the noise are added up to this many in all.
_AXES_WITH_SUBJECTS, _AXES_WITHOUT = 48, 400
_PRIOR_WIDTH = 8  # The unit of a coordinate, in typical sizes of its estimates.
# No effect counts as known to a smaller share of that size. The sampler's rounding errors grow as
# the fourth power of the ratio of prior to posterior width.
_FINEST = 1 / 200


@dataclass(frozen=True)
class Problem:
    """``stan/models/steady.stan`` explains the names."""

    channels: int
    estimate: Array
    count: Array
    error: Array
    cells: Cells
    reported: Array
    centre: Array
    axes: Array
    sd_unit: Array
    log_scale: Array  # the log sds at coordinates of zero
    weight: float = 1.0

    def generate(self, terms: Array, rows: Array) -> dict[str, Array]:
        """What the program generates at these rows of the design, from terms (coordinate, term)."""
        along, log_sd = np.split(rows @ terms.T, [len(self.axes)], axis=1)
        pairs = to_pairs(self.centre + along @ self.axes, self.channels)
        return pairs | {"sigma": np.exp(log_sd * self.sd_unit)}

    def stan_data(self) -> dict[str, Any]:
        cells, (a, b) = self.cells, np.tril_indices(self.channels, -1)
        shared = ("estimate", "count", "error", "reported", "centre", "axes", "sd_unit", "weight")
        return {name: getattr(self, name) for name in shared} | {
            "D": self.channels,
            "E": len(self.centre) // self.channels,
            "P": len(a),
            "R": len(self.axes),
            "C": len(self.error),
            "J": len(self.count),
            "F": cells.n_fixed,
            "S": cells.n_subjects,
            "Q": cells.n_random,
            "G": len(self.reported),
            "design": cells.design[cells.of_trial],
            "a": a + 1,
            "b": b + 1,
        }


def pose(found: Estimates, channels: int, reported: Array, factor_cells: int) -> Problem:
    """``factor_cells`` counts the combinations of the factors' levels."""
    from scipy.special import ndtri, stdtrit

    solve = np.linalg.pinv(found.fixed)
    centre = solve[0] @ found.values
    values = found.values - np.outer(found.fixed[:, 0], centre)
    roots, log_sds = values[:, :-channels], values[:, -channels:]
    noise = np.concatenate(
        [each * np.sqrt(n) for each, n in zip(found.deviations, found.precision, strict=True)]
    )
    noise, sd_noise = noise[:, :-channels], noise[:, -channels:]
    axes, has_subjects = roots[:0], found.random.shape[1] > 0
    if has_subjects:
        # How each subject moves each of the population's effects. Every effect counts alike.
        mine = found.subject == np.unique(found.subject)[:, None]
        moves = (mine * solve[:, None]) @ (roots - found.fixed @ solve @ roots)
        moves /= np.linalg.norm(moves, axis=(1, 2), keepdims=True) + 1e-12
        axes = _extended(_extended(axes, np.concatenate(moves)), roots)
    axes = _extended(axes, noise, _AXES_WITH_SUBJECTS if has_subjects else _AXES_WITHOUT)
    axes = _extended(axes, roots)

    variance = (np.c_[noise @ axes.T, sd_noise] ** 2).sum(axis=0) / len(values)
    # The errors are themselves estimated, so they are stretched as a Student-t's 95% interval is.
    degrees = (len(noise) - len(values)) / max(factor_cells, 1)
    error = np.sqrt(variance) * stdtrit(degrees, 0.975) / ndtri(0.975)
    coordinates = np.c_[roots @ axes.T, log_sds]
    size = np.sqrt((coordinates**2).mean(axis=0) + error**2) + 1e-12
    unit = _PRIOR_WIDTH * size
    return Problem(
        channels,
        coordinates / unit,
        found.precision,
        np.maximum(error, _FINEST * size * np.sqrt(found.precision.sum())) / unit,
        gather(found.precision, found.fixed, found.random, found.subject),
        reported,
        centre[:-channels],
        axes * unit[:-channels, None],
        unit[-channels:],
        centre[-channels:],
    )


def _extended(axes: Array, vectors: Array, most: int | None = None) -> Array:
    """Add the principal axes of what ``axes`` leave of ``vectors``, up to ``most`` in all."""
    left = vectors - vectors @ axes.T @ axes
    _, sizes, new = np.linalg.svd(left, full_matrices=False)
    new = new[sizes > 1e-6 * np.linalg.norm(vectors) + 1e-9]
    new = new[: None if most is None else max(most - len(axes), 0)]
    # The sign of an axis is free. Fixing it by the data keeps a seed's draws in any channel order.
    along = left @ new.T
    return np.r_[axes, new * np.sign(np.cos(np.arange(len(left))) @ along)[:, None]]
