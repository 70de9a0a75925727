"""Rough guesses of the static posterior. They affect the sampler's speed, and nothing else."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stancorr.bridge.program import BoundProgram
from stancorr.priors import Prior
from stancorr.types import Array

from .target import Start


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
    return {"framed": True, "frame": _factor(guess / (count + data["N"]), data["order"])}


def choose_start(bound: BoundProgram, rows: list[Array], data: Mapping[str, Any]) -> Start:
    """Around the sample's correlations, and a few posterior sds wide."""
    width = min(4 / np.sqrt(data["N"] + 1), 1.0)
    start = Start(np.zeros(bound.size), np.full(bound.size, 2.0))
    for name in ("log_radius", "mean_shift"):
        start.spread[bound.layout.get(name, slice(0))] = width
    factor = np.eye(data["D"])
    if not data["framed"]:
        root = data["scatter_root"] / data["scale"][:, None]
        factor = _factor(root @ root.T + factor, data["order"])
    for i, row in enumerate(rows, 1):
        start.centre[row] = factor[i, : i + 1] / np.linalg.norm(factor[i])
        start.spread[row] = start.centre[row[-1]] * min(width, 0.9 * i**-0.5)
    return start


def _factor(matrix: Array, order: Array) -> Array:
    steadied = matrix + 1e-9 * np.diag(matrix.diagonal())
    return np.linalg.cholesky(steadied[np.ix_(order - 1, order - 1)])
