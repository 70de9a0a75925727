"""The default sampler for curves on spheres: its start, its transitions and its warm-up."""

from functools import partial

import numpy as np

from stancorr.mcmc.adaptation import add_draw, autocorrelation, start_step_size, step_size
from stancorr.mcmc.scan import Clock, Info, State, Transition
from stancorr.types import Array

from .approximation.guide import Guide, Guides
from .approximation.laplace import Laplace, draw_start, find_mode
from .hyper_moves import allot_moves, retune, start_proposal, transport
from .no_change_moves import SteadyMoves
from .trajectories import series_hmc

# Warm-up windows end at these fractions. The guide stays fixed through the last one.
_WINDOWS = (0.2, 0.45, 0.75, 1.0)
_FEWEST_DRAWS = 10
_SLOW = 0.55  # a lag-1 autocorrelation
_STRETCH = 2.15  # to about three quarters of a period, where the other directions also decorrelate
_CLEARLY_BETTER = 20.0  # in the log density of a draw


def start(guides: Guides, laplace: Laplace, rng: np.random.Generator) -> State:
    target = guides.target
    tuning = {
        "reference": laplace.position,
        "spread": np.sqrt(np.diag(laplace.covariance)),
        "step_size": start_step_size(0.4),
        "moments": np.zeros((4, len(laplace.position))),
        "stretch": np.ones(1),
        "log_reach": np.zeros(1),
        "window": np.empty((0, len(target.sampled))),
    }
    tuning |= start_proposal(laplace.position[target.hyper][target.sampled], laplace.covariance)
    return draw_start(guides(tuning), laplace.covariance, rng)._replace(tuning=tuning)


def transitions(guides: Guides, steady: Array | None) -> list[Transition]:
    """``steady`` is the reference of a second guide, if one is needed."""
    shared: list[Transition] = [partial(transport, guides), partial(_refit, guides)]
    if steady is None:
        return [partial(series_hmc, guides), *shared]
    second = SteadyMoves(guides, steady)
    return [second.trajectory, *shared, second.transport]


def _refit(
    guides: Guides, state: State, rng: np.random.Generator, clock: Clock
) -> tuple[State, Info]:
    """During warm-up, collect the parameters' draws, and retune to them as a window ends."""
    if not clock.warming_up:
        return state, {}
    target, tuning = guides.target, state.tuning
    hyper = state.position[target.hyper][target.sampled]
    drawn = tuning["window"] = np.vstack([tuning["window"], hyper])
    add_draw(tuning["moments"], state.position, len(drawn))
    ends = [int(fraction * clock.tune) for fraction in _WINDOWS]
    if clock.iteration + 1 not in ends or len(drawn) < _FEWEST_DRAWS:
        return state, {}
    allot_moves(tuning, drawn)
    # Where correlations swing towards ±1 the guide is too stiff in a few directions, which a
    # trajectory of the usual length hardly crosses. The first window still holds the transient.
    # A row's last entry is left out: it is even in the rest, so it looks slow when they alternate.
    slowest = target.curves(autocorrelation(tuning["moments"]))[target.spheres.tangent_rows].max()
    if slowest > _SLOW and clock.iteration + 1 > ends[0]:
        tuning["stretch"][0] = _STRETCH
    if clock.iteration + 1 == clock.tune:
        return state, {}

    tuning["reference"] = _new_reference(guides(tuning), tuning["moments"][0], state)
    retune(tuning, drawn)
    tuning["spread"] = np.linalg.norm(tuning["hyper_factor"][0], axis=1)
    tuning["window"] = drawn[:0]
    tuning["step_size"] = start_step_size(step_size(tuning["step_size"], warming_up=False))
    return state, {}


@np.errstate(all="ignore")
def _new_reference(guide: Guide, average: Array, state: State) -> Array:
    """The mode at the window's average hyperparameters, unless the average itself serves better.

    The mode is smoother. But with few observations and correlations near ±1 it can be a needle at
    a singular matrix, far from where the chain is.
    """
    target, hyper = guide.target, average[guide.target.hyper]
    guess = guide.reference.copy()
    guess[target.hyper] = hyper
    if not target.density.log_density(guess) > -np.inf:
        return guide.reference
    mode = find_mode(target, guess)
    middle, _ = guide.place(average, hyper, guide.frames.chart(target.curves(average))[0])
    if not target.density.log_density(middle) > -np.inf:
        return mode.reference
    gain = _support(Guide(target, middle), state) - _support(mode, state)
    return middle if gain > _CLEARLY_BETTER else mode.reference


def _support(guide: Guide, state: State) -> float:
    """The guide's log density at a chain's position, against surface measure."""
    hyper = state.position[guide.target.hyper]
    coordinates, log_volume = guide.frames.chart(guide.target.curves(state.position))
    try:
        return guide.precision(hyper).log_gaussian(coordinates - guide.centre(hyper)) - log_volume
    except np.linalg.LinAlgError:
        return -np.inf
