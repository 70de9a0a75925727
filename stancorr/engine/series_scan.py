"""The default sampler for curves on spheres: its start, its transitions and its warm-up."""

from functools import partial

import numpy as np

from .adaptation import start_step_size, step_size
from .guide import Guides, SeriesTarget
from .laplace import Laplace, draw_start
from .scan import Array, Clock, Info, State, Transition
from .series_hmc import series_hmc
from .transport import set_proposal, transport

# The guide and the proposals are refitted at these fractions of warm-up.
_WINDOWS = (0.2, 0.45, 0.75)
_FEWEST_DRAWS = 10
_DURATION = 1.8


def start(guides: Guides, laplace: Laplace, rng: np.random.Generator) -> State:
    target = guides.target
    tuning = {
        "reference": laplace.position,
        "step_size": start_step_size(0.4),
        "duration": np.array([_DURATION]),
        "hyper_stride": start_step_size(0.7),
        "hyper_moves": np.array([1]),
        "window_sum": np.zeros_like(laplace.position),
        "window_hyper": np.empty((0, len(target.sampled))),
    }
    set_proposal(tuning, laplace.position[target.hyper][target.sampled], laplace.covariance)
    return draw_start(guides(tuning), laplace.covariance, rng)._replace(tuning=tuning)


def transitions(guides: Guides) -> list[Transition]:
    return [
        partial(series_hmc, guides),
        partial(transport, guides),
        partial(_refit, guides.target),
    ]


def _refit(
    target: SeriesTarget, state: State, rng: np.random.Generator, clock: Clock
) -> tuple[State, Info]:
    """During warm-up, collect draws, and move the reference to their mean as a window ends."""
    if not clock.warming_up:
        return state, {}
    tuning = state.tuning
    tuning["window_sum"] += state.position
    drawn = np.vstack([tuning["window_hyper"], state.position[target.hyper][target.sampled]])
    tuning["window_hyper"] = drawn
    ends = [int(fraction * clock.tune) for fraction in _WINDOWS]
    if clock.iteration not in ends or len(drawn) < _FEWEST_DRAWS:
        return state, {}

    reference = _project(target, tuning["window_sum"] / len(drawn))
    if target.density.log_density(reference) > -np.inf:
        tuning["reference"] = reference
    _refit_proposal(tuning, drawn)
    tuning["window_sum"][:] = 0
    tuning["window_hyper"] = drawn[:0]
    for name in ("step_size", "hyper_stride"):
        tuning[name] = start_step_size(step_size(tuning[name], warming_up=False))
    return state, {}


def _project(target: SeriesTarget, position: Array) -> Array:
    curves = target.curves(position)
    for first, size in zip(target.spheres.starts, target.spheres.sizes, strict=True):
        curves[first : first + size] /= np.linalg.norm(curves[first : first + size], axis=0)
    return position


def _refit_proposal(tuning: dict[str, Array], drawn: Array) -> None:
    """Blend the proposal with the window's draws, which count by how far the chain moved."""
    factor, inverse = tuning["hyper_factor"]
    jumps = np.diff(drawn, axis=0) @ inverse.T
    effective = np.sum(jumps**2) / (4 * drawn.shape[1])
    share = effective / (effective + 10)
    # Only a process's own amplitude and length are correlated.
    process = np.arange(drawn.shape[1]) % (drawn.shape[1] // 2)
    measured = np.cov(drawn.T) * (process[:, None] == process)
    set_proposal(
        tuning,
        tuning["hyper_location"] + max(share, 0.5) * (drawn.mean(0) - tuning["hyper_location"]),
        (1 - share) * factor @ factor.T + share * measured,
    )
