"""Fit latent_factor.stan, and turn its draws into mean, sd and correlation curves."""

from pathlib import Path

import numpy as np

from benchmarks.harness import Row
from benchmarks.rivals import sufficient_statistics
from stancorr.bridge.nuts import run_nuts
from stancorr.bridge.program import Program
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
    dictionary: int,
    factors: int,
    basis: int,
    seed: int,
    chains: int,
    cores: int = 1,
    tune: int,
    draws: int,
    max_depth: int,
) -> tuple[dict[str, Array], Row]:
    """Draws of the curves in the units of y and of the hyperparameters, and what they cost."""
    centre, scale = y.mean((0, 1)), y.std((0, 1))
    data = sufficient_statistics((y - centre) / scale, times)
    data |= {"L": dictionary, "K": factors, "B": basis}
    program = Program.from_file(PROGRAM)
    # Stan's usual starts, uniform on (-2, 2), would begin with wild length scales.
    bound = program.bind(data)
    inits = np.random.default_rng(seed).normal(0, 0.3, (chains, bound.size))
    inits[:, bound.layout["log_length"]] -= 2
    run = run_nuts(
        program,
        data,
        seed=seed,
        chains=chains,
        tune=tune,
        draws=draws,
        cores=cores,
        progress=False,
        inits=inits,
        engine="stanli",
        max_depth=max_depth,
        keep=["loading", "psi", "noise", "log_length"],
    )
    standard = curves(run.draws["loading"], run.draws["psi"], run.draws["noise"])
    posterior = {
        "mean": centre + scale * standard["mean"],
        "sd": scale * standard["sd"],
        "corr": standard["corr"],
        "hyperparameters": run.draws["log_length"],
    }
    return posterior, {
        "cpu_seconds": run.cpu_seconds,
        "divergences": int(run.stats["diverging"].sum()),
        "gradients": float(run.stats["n_steps"].sum()),
    }
