"""Fit latent_factor.stan, and turn its draws into mean, sd and correlation curves."""

from pathlib import Path

import numpy as np

from examples.paper.factor_gibbs import Chain
from stancorr.types import Array

PROGRAM = Path(__file__).with_suffix(".stan")


def curves(loading: Array, psi: Array, noise: Array) -> dict[str, Array]:
    """From (..., time, K D), (..., time, K) and (..., D) to mean, sd and corr."""
    channels = noise.shape[-1]
    loading = loading.reshape(*loading.shape[:-1], channels, -1)
    sd = np.sqrt((loading**2).sum(-1) + noise[..., None, :] ** 2)
    unit = loading / sd[..., None]
    rows, cols = np.tril_indices(channels, -1)
    return {
        "mean": np.einsum("...ik,...k->...i", loading, psi),
        "sd": sd,
        "corr": (unit @ np.swapaxes(unit, -1, -2))[..., rows, cols],
    }


def fit_latent_factor(
    y: Array,
    times: Array,
    *,
    seed: int,
    dictionary: int,
    factors: int,
    basis: int = 30,
    chains: int = 4,
    tune: int = 200,
    draws: int = 1200,
    steps: int = 40,
) -> dict[str, Array]:
    """Draws (chain, draw, ...) of the curves in the units of y, and of the hyperparameters."""
    centre, scale = y.mean((0, 1)), y.std((0, 1))
    data, found = ((y - centre) / scale, (times - times[0]) / np.ptp(times)), []
    for rng in np.random.default_rng(seed).spawn(chains):
        chain = Chain(*data, dictionary, factors, basis, rng)
        for iteration in range(tune):
            chain.scan(steps, gain=2 / (iteration + 4) ** 0.6)
        for _ in range(draws):
            psi, point = chain.scan(steps, gain=0), chain.point
            draw = curves(chain.fitted.curves.reshape(-1, len(psi)).T, psi, np.exp(point.log_noise))
            draw |= {"mean": centre + scale * draw["mean"], "sd": scale * draw["sd"]}
            found.append(draw | {"hyperparameters": np.r_[point.log_length, point.log_noise]})
    return {
        name: np.reshape([draw[name] for draw in found], (chains, draws, *value.shape))
        for name, value in found[0].items()
    }
