"""Mercator coordinates for the unit rows of a correlation matrix's Cholesky factor.

A row with coordinates z is (tanh z₁, sech z₁ tanh z₂, ..., sech z₁ ⋯ sech zₖ). They cover the half
of its sphere on which the last entry is positive. Coordinate j of row i is Fisher's z of the
correlation between channels i and j given the channels before j, so one observation says about
as much about it wherever it lies. Arrays have their entries or coordinates on the first axis.
"""

import numpy as np

from stancorr.types import Array

from .structure import Structure


def off_diagonal(structure: Structure) -> Array:
    """The stored entries that have a coordinate: all but the last of each row."""
    rows, columns = structure.entries
    return np.flatnonzero(rows != columns)


def remainders(z: Array, structure: Structure) -> Array:
    """For each entry, the length of its row from there on."""
    logs = np.zeros((structure.diagonal[-1] + 1, *z.shape[1:]))
    logs[off_diagonal(structure) + 1] = np.log(2) - np.logaddexp(z, -z)
    total = np.cumsum(logs, axis=0)
    return np.exp(total - np.repeat(total[_starts(structure)], structure.sizes, axis=0))


def to_rows(z: Array, structure: Structure) -> Array:
    rows = remainders(z, structure)
    rows[off_diagonal(structure)] *= np.tanh(z)
    return rows


def log_area(z: Array, structure: Structure) -> tuple[float, Array]:
    """The log of the surface measure of one unit of the coordinates, and its gradient."""
    entries = off_diagonal(structure)
    later = structure.diagonal[structure.entries[0][entries]] - entries
    return float(later @ (np.log(2) - np.logaddexp(z, -z))), -later * np.tanh(z)


def pull_back(z: Array, gradient: Array, structure: Structure) -> Array:
    """Turn a gradient in the rows' entries into one in their coordinates."""
    entries, slope = off_diagonal(structure), np.tanh(z)
    total = np.cumsum(gradient * to_rows(z, structure))
    after = total[structure.diagonal[structure.entries[0][entries]]] - total[entries]
    return (gradient * remainders(z, structure))[entries] * (1 - slope**2) - slope * after


def _starts(structure: Structure) -> Array:
    return structure.diagonal - structure.sizes + 1
