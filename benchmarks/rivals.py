"""Plain Stan programs under stanli's NUTS and under nutpie, with none of stancorr's machinery."""

import ctypes
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import stanli

from benchmarks.harness import Row, metered
from stancorr.types import Array

HERE = Path(__file__).parent


class StanRun(NamedTuple):
    """``draws`` are (chain, draw, ...); ``usage`` covers warm-up and sampling, not compilation."""

    draws: dict[str, Array]
    usage: Row


def sufficient_statistics(y: Array, times: Array) -> Row:
    """Stan data for y (trials, time, channels), which needs more trials than channels."""
    trials, length, channels = y.shape
    centred = y - y.mean(0)
    scatter = np.einsum("mni,mnj->nij", centred, centred)
    return {
        "N": length,
        "D": channels,
        "M": trials,
        "t": (times - times[0]) / (times[-1] - times[0]),
        "ybar": y.mean(0),
        "R": np.linalg.cholesky(scatter).transpose(1, 2, 0),
    }


def hsgp_data(y: Array, times: Array) -> Row:
    """Data for rival_hsgp.stan: channels standardised as ours are, and 30 basis functions."""
    return sufficient_statistics((y - y.mean((0, 1))) / y.std((0, 1)), times) | {"B": 30}


def partial_to_corr(partial: Array) -> Array:
    """Canonical partial correlations to correlations, both (..., pair) in tril order."""
    channels = round((1 + np.sqrt(1 + 8 * partial.shape[-1])) / 2)
    rows, cols = np.tril_indices(channels, -1)
    factor = np.zeros((*partial.shape[:-1], channels, channels))
    factor[..., range(channels), range(channels)] = 1
    for pair, (i, j) in enumerate(zip(rows, cols, strict=True)):
        factor[..., i, j] = partial[..., pair] * factor[..., i, i]
        factor[..., i, i] *= np.sqrt(1 - partial[..., pair] ** 2)
    return (factor @ np.swapaxes(factor, -1, -2))[..., rows, cols]


def run_stanli(
    program: Path,
    data: Row,
    names: Sequence[str],
    *,
    seed: int,
    tune: int,
    draws: int,
    radius: float = 2,
) -> StanRun:
    """One chain of Stan's NUTS at its default settings, started within ``radius`` of 0."""
    model = stanli.Model(stan_file=str(program), data=data, seed=seed)
    with metered() as usage:
        fit = model.sample(
            chains=1, seed=seed, warmup=tune, samples=draws, init_radius=radius, refresh=0
        )
    usage.update(
        gradients=fit["n_leapfrog__"].sum(),
        divergences=int(fit["divergent__"].sum()),
    )
    return StanRun({name: fit[name][None] for name in names}, usage)


def run_nutpie(
    program: Path,
    data: Row,
    names: Sequence[str],
    *,
    seed: int,
    tune: int,
    draws: int,
    radius: float = 0.1,
    adaptation: str = "diag",
) -> StanRun:
    """One chain of nutpie on stanli's gradient. Draws are constrained after the clock stops.

    It starts near 0: from Stan's usual starts it can fail to move at all with 10 channels.
    """
    import nutpie
    import stanio
    from nutpie.compiled_pyfunc import from_pyfunc

    model = stanli.bridgestan_model(stan_file=str(program), data=data)
    size = model.param_unc_num()
    compiled = from_pyfunc(
        size,
        lambda: gradient_callback(model),
        lambda *_: lambda position: {"position": position.copy()},
        [np.dtype(float)],
        [(size,)],
        ["position"],
        make_initial_point_fn=lambda key: np.random.default_rng(key).uniform(-radius, radius, size),
    )
    with metered() as usage:
        trace = nutpie.sample(
            compiled,
            chains=1,
            cores=1,
            seed=seed,
            tune=tune,
            draws=draws,
            adaptation=adaptation,
            save_warmup=False,
            progress_bar=False,
        )
    usage.update(
        gradients=float(trace.sample_stats["n_steps"].sum()),
        divergences=int(trace.sample_stats["diverging"].sum()),
    )
    positions = np.ascontiguousarray(trace.posterior["position"].values[0])
    table = np.array([model.param_constrain(position, include_tp=True) for position in positions])
    variables = stanio.parse_header(",".join(model.param_names(include_tp=True)))
    return StanRun({name: variables[name].extract_reshape(table)[None] for name in names}, usage)


def gradient_callback(model: Any) -> Callable[[Array], tuple[float, Array]]:
    """BridgeStan's C gradient on fixed buffers, which skips its Python wrapper's checks."""
    pointer, flag = ctypes.c_void_p, ctypes.c_bool
    signature = ctypes.CFUNCTYPE(ctypes.c_int, pointer, flag, flag, *[pointer] * 4)
    call = signature(("bs_log_density_gradient", model.stanlib))
    point, gradient = np.zeros((2, model.param_unc_num()))
    value = np.zeros(1)
    addresses = [pointer(array.ctypes.data) for array in (point, value, gradient)]
    arguments = (pointer(model.model), flag(True), flag(True), *addresses, None)

    def callback(position: Array) -> tuple[float, Array]:
        point[:] = position
        return -np.inf if call(*arguments) else value.item(), gradient

    return callback
