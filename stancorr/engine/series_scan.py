"""The default sampler for curves on spheres: its start, its transitions and its warm-up."""

from functools import partial

import numpy as np

from .adaptation import start_step_size, step_size
from .guide import Guides, SeriesTarget
from .laplace import Laplace, draw_start, find_mode
from .scan import Clock, Info, State, Transition
from .series_hmc import series_hmc
from .transport import allot_moves, retune, start_proposal, transport

# Warm-up windows end at these fractions. The guide stays fixed through the last one.
_WINDOWS = (0.2, 0.45, 0.75, 1.0)
_FEWEST_DRAWS = 10


def start(guides: Guides, laplace: Laplace, rng: np.random.Generator) -> State:
    target = guides.target
    tuning = {
        "reference": laplace.position,
        "spread": np.sqrt(np.diag(laplace.covariance)),
        "step_size": start_step_size(0.4),
        "log_reach": np.zeros(1),
        "window": np.empty((0, len(target.sampled))),
    }
    tuning |= start_proposal(laplace.position[target.hyper][target.sampled], laplace.covariance)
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
    """During warm-up, collect the parameters' draws, and retune to them as a window ends."""
    if not clock.warming_up:
        return state, {}
    tuning, hyper = state.tuning, state.position[target.hyper][target.sampled]
    drawn = tuning["window"] = np.vstack([tuning["window"], hyper])
    ends = [int(fraction * clock.tune) for fraction in _WINDOWS]
    if clock.iteration + 1 not in ends or len(drawn) < _FEWEST_DRAWS:
        return state, {}
    allot_moves(tuning, drawn)
    if clock.iteration + 1 == clock.tune:
        return state, {}

    # The mode, and not the draws' mean: the guide needs a reference that is smooth.
    guess = tuning["reference"].copy()
    guess[target.hyper][target.sampled] = drawn.mean(axis=0)
    if target.density.log_density(guess) > -np.inf:
        tuning["reference"] = find_mode(target, guess).reference
    retune(tuning, drawn)
    tuning["spread"] = np.linalg.norm(tuning["hyper_factor"][0], axis=1)
    tuning["window"] = drawn[:0]
    tuning["step_size"] = start_step_size(step_size(tuning["step_size"], warming_up=False))
    return state, {}
