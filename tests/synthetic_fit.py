"""Fits with made-up draws, for testing what is done with a fit apart from any sampler."""

import itertools

import numpy as np

from stancorr.results.dynamic_fit import DynamicFit
from stancorr.results.fit import Fit, build_tree, pair_coords
from stancorr.results.low_rank_fit import low_rank_fit
from stancorr.results.study_fit import StudyFit
from stancorr.run.driver import Run

PROCESSES = ["mean", "sd", "corr"]
MATERN = {"kernel": "matern", "smoothness": 2.5, "level": 1.0}


def fit_of(posterior, times, channels, pairs, *, y=None, diverging=0, seed=1, **settings):
    samples, size = posterior["corr"].shape[:2], len(channels)
    stats = {"diverging": np.arange(np.prod(samples)).reshape(samples) < diverging}
    constant = {"centre": np.zeros(size), "scale": np.ones(size)} | settings.pop("constant", {})
    by_channel, by_process = ["time", "channel"], ["process"]
    dims = {"corr": ["time", "pair"], "mean": by_channel, "sd": by_channel}
    dims |= {"amplitude": by_process, "length_scale": by_process, "y": ["trial", *by_channel]}
    dims |= {"centre": ["channel"], "scale": ["channel"]}
    defaults = {"likelihood": "normal", "weight": 1.0, "covariance": False}
    defaults |= {"order": list(range(size)), "processes": dict.fromkeys(PROCESSES, MATERN)}
    coords = {"time": times, "channel": channels, "process": PROCESSES}
    tree = build_tree(
        Run({}, stats, seed, 300, 2.0, 1.0),
        posterior,
        dims=dims,
        coords=coords | pair_coords(channels, *pairs),
        kind="dynamic",
        settings=defaults | settings,
        stan_source="model { /* ρ */ }",
        observed=None if y is None else {"y": y},
        constant=constant,
    )
    return DynamicFit(tree)


def static_fit(seed=1, **posterior):
    """Three channels, x, y and z, with unit sds."""
    posterior["sd"] = np.broadcast_to(1.0, posterior["corr"].shape)
    tree = build_tree(
        Run({}, {"lp": posterior["corr"][..., 0]}, seed, 300, 2.0, 1.0),
        posterior,
        dims={"corr": ["pair"], "sd": ["channel"]},
        coords={"channel": ("x", "y", "z"), **pair_coords("xyz", *np.tril_indices(3, -1))},
        kind="static",
        settings={},
        stan_source="",
    )
    return Fit(tree)


def make_fit(
    channels=3, times=7, *, samples=(2, 30), band=None, order=None, seed=1, shift=0.0, **options
):
    """Smooth curves that are the same for every seed, plus smooth noise that is not."""
    names = [f"c{k}" for k in range(channels)] if isinstance(channels, int) else channels
    times = np.linspace(0, 1, times) if isinstance(times, int) else times
    size, t = len(names), np.linspace(0, 1, len(times))[:, None]
    order = np.arange(size) if order is None else np.array(order)
    shape, rng = np.random.default_rng(0), np.random.default_rng(seed)

    def curves(count):
        centre = 0.4 * np.sin(shape.uniform(1, 9, count) * t + shape.uniform(0, 6, count))
        noise = rng.normal(size=(3, *samples, 1, count))
        return centre + 0.04 * (noise[0] + noise[1] * np.cos(9 * t) + noise[2] * np.sin(9 * t))

    inside = np.tril(np.triu(np.ones((size, size), bool), 1 - (band or size)))
    factor = np.zeros((*samples, len(times), size, size))
    factor[..., inside] = curves(inside.sum())
    factor[..., range(size), range(size)] = 1
    factor[..., 1, 0] += shift
    factor /= np.linalg.norm(factor, axis=-1, keepdims=True)
    place = np.argsort(order)
    a, b = np.nonzero(np.tril((inside | inside.T)[np.ix_(place, place)], -1))
    posterior = {
        "corr": (factor @ factor.swapaxes(-1, -2))[..., place[a], place[b]],
        "mean": 10 + curves(size),
        "sd": 2 * np.exp(curves(size)),
        "amplitude": rng.uniform(0.3, 0.4, (*samples, 3)),
        "length_scale": rng.uniform(0.3, 0.4, (*samples, 3)),
        "nu": rng.uniform(4, 6, samples),
    }
    for name in options.pop("fixed", ()):
        posterior[name] = np.broadcast_to(posterior[name][0, 0], posterior[name].shape)
    options.setdefault("y", rng.normal(10, 2, (5, len(times), size)))
    return fit_of(posterior, times, names, (a, b), order=order, seed=seed, **options)


def study_fit(
    factors=None, *, group="subject", subjects=3, channels=3, times=9, samples=(2, 40), **changes
):
    """Cell k has the curves of `make_fit`, with its first pair raised by 0.2 k in mid-trial.

    All cells share their noise, so a contrast is exact if its draws are paired as they are.
    """
    factors = {"condition": ["go", "stop"]} if factors is None else factors
    base = make_fit(channels, times, samples=samples)
    posterior, names = base.idata.posterior, base.channels
    cells = list(itertools.product(*factors.values()))
    bump = np.zeros(posterior["corr"].shape[2:])
    bump[:, 0] = np.exp(-(((np.linspace(0, 1, len(bump)) - 0.5) / 0.15) ** 2))
    corr = np.stack([posterior["corr"].values / 2 + 0.2 * k * bump for k in range(len(cells))], 2)
    rng = np.random.default_rng(2)
    draws = {
        "corr": corr,
        "slope": 0.01 * (bump + 0.2 * rng.normal(size=(*samples, 1, 1, bump.shape[1]))),
        "mean": np.broadcast_to(0.0, (*corr.shape[:-1], len(names))),
        "sd": posterior["sd"].values[:, :, 0],
    }
    dims = {"corr": ["cell", "time", "pair"], "slope": ["covariate", "time", "pair"]}
    dims |= {"mean": ["cell", "time", "channel"], "sd": ["channel"]}
    dims |= {"unit_corr": ["unit", "time", "pair"], "unit_sd": ["effect", "pair"]}
    coords = {"time": base.times, "channel": names, "covariate": ["age"], "effect": ["Intercept"]}
    coords |= pair_coords(names, *np.tril_indices(len(names), -1))
    units = {}
    for k, factor in enumerate(factors):
        coords[f"cell_{factor}"] = ("cell", [cell[k] for cell in cells])
        coords[f"unit_{factor}"] = ("unit", [cell[k] for cell in cells] * subjects)
    if group is not None:
        coords[f"unit_{group}"] = ("unit", [f"s{k}" for k in range(subjects) for _ in cells])
        offsets = np.linspace(-0.1, 0.1, subjects)
        own = np.concatenate([corr[:, ::2] + offset for offset in offsets], axis=2)
        units = {"unit_corr": own.astype(np.float32)}
        draws["unit_sd"] = rng.uniform(0.09, 0.11, (*samples, 1, bump.shape[1]))
    formula = " + ".join([*factors, "age", *[f"(1 | {group})"] * (group is not None)])
    settings = {"factors": factors, "group": group, "formula": formula, "likelihood": "normal"}
    tree = build_tree(
        Run({}, {"diverging": np.zeros(samples, bool)}, 1, 300, 2.0, 1.0),
        draws | changes,
        dims=dims,
        coords=coords,
        kind="study",
        settings=settings | {"weight": 1.0, "description": f"StudyModel: {formula}"},
        stan_source="",
        units=units,
    )
    return StudyFit(tree)


def low_rank_parts(channels, steps, samples, seed, cells):
    """Two orthogonal patterns, of which the first rises in mid-trial, more in each later cell."""
    shape, rng = np.random.default_rng(0), np.random.default_rng(seed)
    rows = np.tril(shape.normal(0, 0.8 / np.sqrt(channels), (channels, channels)), -1)
    rows += np.eye(channels)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    directions = np.linalg.qr(shape.normal(size=(channels, 2)))[0].T
    # Each draw shrinks the steady matrix a little towards the identity.
    keep = rng.uniform(0.9, 1.0, (*samples, 1))
    steady = keep * (rows @ rows.T)[np.tril_indices(channels, -1)]
    loading = np.empty((*samples, 2, channels))
    for where in np.ndindex(samples):
        matrix = keep[where] * (rows @ rows.T) + (1 - keep[where]) * np.eye(channels)
        loading[where] = directions @ np.linalg.cholesky(matrix).T
    curve = 0.05 * rng.normal(size=(*samples, cells, steps, 2))
    bump = np.exp(-(((np.linspace(0, 1, steps) - 0.5) / 0.2) ** 2))
    curve[..., 0] += np.arange(1, cells + 1)[:, None] * bump
    sd = rng.uniform(1.9, 2.1, (*samples, cells, steps, channels)).astype(np.float32)
    return {"steady": steady, "loading": loading, "curve": curve, "sd": sd}


def rank_fit(channels=5, times=12, steps=None, *, samples=(2, 20), seed=1, conditions=None):
    names = [f"c{k}" for k in range(channels)] if isinstance(channels, int) else channels
    steps, size, grid = steps or times, len(names), np.linspace(2, 3, times)
    posterior = low_rank_parts(size, steps, samples, seed, len(conditions or [0]))
    cell = ["cell"] if conditions else []
    if not conditions:
        posterior |= {name: posterior[name][:, :, 0] for name in ("curve", "sd")}
    dims = {"steady": ["pair"], "loading": ["pattern", "channel"]}
    dims |= {"curve": [*cell, "step", "pattern"], "sd": [*cell, "step", "channel"]}
    dims |= {"step_of_time": ["time"], "step_time": ["step"], "mean": [*cell, "time", "channel"]}
    coords = {"time": grid, "channel": names, "pattern": [1, 2]}
    coords |= pair_coords(names, *np.tril_indices(size, -1))
    settings = {"rank": 2, "likelihood": "normal", "weight": 1.0}
    mean = grid[:, None] + np.arange(size)
    if conditions:
        coords["cell_condition"] = ("cell", conditions)
        settings |= {"factors": {"condition": conditions}, "formula": "condition"}
        mean = mean + np.arange(len(conditions))[:, None, None]
    tree = build_tree(
        Run({}, {"diverging": np.zeros(samples, bool)}, seed, 300, 2.0, 1.0),
        posterior,
        dims=dims | {"y": ["trial", "time", "channel"]},
        coords=coords,
        kind="low_rank",
        settings=settings,
        stan_source="",
        observed={"y": np.random.default_rng(3).normal(4, 2, (3, times, size))},
        constant={
            "step_of_time": np.linspace(0, steps - 1, times).round().astype(int),
            "step_time": np.linspace(2, 3, steps),
            "mean": mean,
        },
    )
    return low_rank_fit(tree)
