"""Rough guesses of the static posterior. They affect the sampler's speed, and nothing else."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stancorr.bridge.program import BoundProgram
from stancorr.priors import Prior
from stancorr.types import Array

from .target import Start
from .zeros import nearest_with_zeros


def choose_frame(prior: Prior, data: Mapping[str, Any]) -> dict[str, Any]:
    """The factor that ``static.stan`` measures its own against, where one can be guessed.

    The frame mixes sds with correlations, so it suits only sds that are free to follow the data.
    """
    size, scale = data["D"], data["scale"]
    unframed = {"framed": False, "frame": np.eye(size)}
    pseudo_data = prior.pseudo_data(scale)
    tight = data["log_sd_root"].diagonal().min() * np.sqrt(data["N"]) < 2
    if pseudo_data is None or data["sd_prior"] == 0 or (data["sd_prior"] == 1 and tight):
        return unframed
    count, scatter = pseudo_data
    if count + data["N"] <= size + 1 and not scatter.any():
        return unframed
    guess = (scatter + data["scatter_root"] @ data["scatter_root"].T) / np.outer(scale, scale)
    return {"framed": True, "frame": _factor(guess / (count + data["N"]), data)}


def choose_start(bound: BoundProgram, rows: list[Array], data: Mapping[str, Any]) -> Start:
    """Around the sample's correlations, and a few posterior sds wide."""
    width = min(4 / np.sqrt(data["N"] + 1), 1.0)
    start = Start(np.zeros(bound.size), np.full(bound.size, 2.0))
    for name in ("log_radius", "mean_shift"):
        start.spread[bound.layout.get(name, slice(0))] = width
    factor = np.eye(data["D"])
    if not data["framed"]:
        root = data["scatter_root"] / data["scale"][:, None]
        factor = _factor(root @ root.T + factor, data)
    free = np.tri(data["D"], dtype=bool) & (data["is_zero"] == 0)
    for row, i in zip(rows, np.flatnonzero(free.sum(axis=1) > 1), strict=True):
        start.centre[row] = factor[i, free[i]] / np.linalg.norm(factor[i, free[i]])
        start.spread[row] = start.centre[row[-1]] * min(width, 0.9 * (len(row) - 1) ** -0.5)
    return start


def _factor(matrix: Array, data: Mapping[str, Any]) -> Array:
    """In the program's order of channels, and with its zeros."""
    place, zeros = data["order"] - 1, (data["is_zero"] + data["is_zero"].T) > 0
    steadied = matrix + 1e-9 * np.diag(matrix.diagonal())
    return np.linalg.cholesky(nearest_with_zeros(steadied[np.ix_(place, place)], zeros))
