"""How a chain on curves learns its `Tuning`: move by move, and at the end of each window."""

import math

import numpy as np

from stancorr.mcmc.adaptation import (
    adapt_step_size,
    add_draw,
    autocorrelation,
    start_step_size,
    step_size,
)
from stancorr.mcmc.scan import Clock, State
from stancorr.types import Array

from .approximation.guide import Guide, SeriesTarget
from .approximation.laplace import Laplace, find_mode
from .trajectories import Outcome
from .tuning import LONGEST_STEP, Tuning

_TRAJECTORY_ACCEPTANCE = 0.92
_SHORT_STEP = 0.1
_WALL_SHARE = 0.4  # of trajectories, that may end outside the support before they are shortened
_MOVE_ACCEPTANCE = 0.3
_MOST_MOVES = 3  # for one block in one iteration
_WIDENING = 1.3  # too narrow a proposal sticks in the tails; too wide a one only wastes moves
# Warm-up windows end at these fractions. The guide stays fixed through the last one.
_WINDOWS = (0.2, 0.45, 0.75, 1.0)
_FEWEST_DRAWS = 10
_SLOW = 0.55  # a lag-1 autocorrelation
_STRETCH = 2.15  # to about three quarters of a period, where the other directions also decorrelate
_CLEARLY_BETTER = 20.0  # in the log density of a draw


def start(target: SeriesTarget, laplace: Laplace) -> Tuning:
    return Tuning(
        reference=laplace.position,
        spread=np.sqrt(np.diag(laplace.covariance)),
        step_size=start_step_size(0.4),
        stretch=np.ones(1),
        log_reach=np.zeros(1),
        location=laplace.position[target.hyper][target.sampled],
        factor=_factors(laplace.covariance),
        strides=np.tile(start_step_size(0.7), (2 + len(target.blocks), 1)),
        moves=np.array([1] + [0] * len(target.blocks)),
        moments=np.zeros((4, len(laplace.position))),
        window=np.empty((0, len(target.sampled))),
    )


def adapt_trajectory(tuning: Tuning, outcome: Outcome) -> None:
    tuning.log_reach[0] = min(tuning.log_reach[0] + 0.1 * (_WALL_SHARE - outcome.walled), 0)
    if outcome.walled:
        return
    step, found = tuning.step(warming_up=True), outcome.acceptance
    found = found if step < LONGEST_STEP else min(found, _TRAJECTORY_ACCEPTANCE)
    # Next to a singular matrix some trajectories fail at any step, so ask less of short ones.
    wanted = _TRAJECTORY_ACCEPTANCE + 0.25 * math.log(np.clip(step / _SHORT_STEP, 0.25, 1))
    adapt_step_size(tuning.step_size, found, wanted, gain=2.0)


def adapt_stride(tuning: Tuning, kind: int, acceptance: float) -> None:
    if tuning.stride(kind, warming_up=True) == 1:
        acceptance = min(acceptance, _MOVE_ACCEPTANCE)
    adapt_step_size(tuning.strides[kind], acceptance, _MOVE_ACCEPTANCE, gain=3.0)


def add_to_window(tuning: Tuning, guide: Guide, state: State, clock: Clock) -> None:
    """Collect the draw, and retune to the window's draws if it is their last."""
    target, done = guide.target, clock.iteration + 1
    drawn = tuning.window = np.vstack([tuning.window, state.position[target.hyper][target.sampled]])
    add_draw(tuning.moments, state.position, len(drawn))
    ends = [int(fraction * clock.tune) for fraction in _WINDOWS]
    if done not in ends or len(drawn) < _FEWEST_DRAWS:
        return
    _allot_moves(tuning.moves[1:], drawn)
    # Where correlations swing towards ±1 the guide is too stiff in a few directions, which a
    # trajectory of the usual length hardly crosses. The first window still holds the transient.
    # A row's last entry is left out: it is even in the rest, so it looks slow when they alternate.
    slowest = target.curves(autocorrelation(tuning.moments))[target.spheres.tangent_rows].max()
    if slowest > _SLOW and done > ends[0]:
        tuning.stretch[0] = _STRETCH
    if done == clock.tune:
        return
    tuning.reference = _new_reference(guide, tuning.moments[0], state)
    _refit_proposal(tuning, drawn)
    tuning.spread = np.linalg.norm(tuning.proposal.factor, axis=1)
    tuning.window = drawn[:0]
    for adaptation in (tuning.step_size, *tuning.strides):
        adaptation[:] = start_step_size(step_size(adaptation, warming_up=False))


def _factors(covariance: Array) -> Array:
    factor = np.linalg.cholesky(covariance)
    return np.stack([factor, np.linalg.inv(factor)])


def _refit_proposal(tuning: Tuning, drawn: Array) -> None:
    """Blend the proposal with a window's draws, which count by how far the chain moved."""
    location, factor, inverse = tuning.proposal
    jumps = np.diff(drawn, axis=0) @ inverse.T
    effective = np.sum(jumps**2) / (4 * drawn.shape[1])
    share = effective / (effective + 10)
    block = np.arange(drawn.shape[1]) % (drawn.shape[1] // 2)
    measured = _WIDENING * np.cov(drawn.T) * (block[:, None] == block)
    tuning.location = location + max(share, 0.5) * (drawn.mean(axis=0) - location)
    tuning.factor = _factors((1 - share) * factor @ factor.T + share * measured)


def _allot_moves(moves: Array, drawn: Array) -> None:
    """Give a block one more move of its own if its draws were slow, or one fewer if quick."""
    # One minus the lag-1 autocorrelation, for the slower of amplitude and length scale.
    renewal = np.mean(np.diff(drawn, axis=0) ** 2, axis=0) / (2 * drawn.var(axis=0) + 1e-12)
    renewal = renewal.reshape(2, -1).min(axis=0)
    # A wide posterior is apt to have tails that the window never saw, so it gets more margin.
    needed = np.clip(0.7 * drawn.std(axis=0).reshape(2, -1).max(axis=0), 0.1, 0.22)
    moves[:] = np.clip(moves + (renewal < needed) - (renewal > 2.5 * needed), 0, _MOST_MOVES)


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
    gain = _support(target.guide(target, middle), state) - _support(mode, state)
    return middle if gain > _CLEARLY_BETTER else mode.reference


def _support(guide: Guide, state: State) -> float:
    """The guide's log density at a chain's position, against surface measure."""
    hyper = state.position[guide.target.hyper]
    coordinates, log_volume = guide.frames.chart(guide.target.curves(state.position))
    try:
        return guide.precision(hyper).log_gaussian(coordinates - guide.centre(hyper)) - log_volume
    except np.linalg.LinAlgError:
        return -np.inf
