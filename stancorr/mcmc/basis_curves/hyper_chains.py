"""Cheap Metropolis chains on the hyperparameters, with the coefficients integrated out.

They treat the likelihood as normal (see `marginal`), so they only propose. Every step picks its
kind at random, which makes a chain of any fixed length reversible. A step reads one row of
``uniform`` and one of ``normal``. Step sizes are spread widely in place of being tuned, because a
hyperparameter is well known in one mode and free in another.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stancorr.jit import inner, light
from stancorr.jit.functions import standard_normal
from stancorr.jit.structs import Struct
from stancorr.jit.views import numbers
from stancorr.types import Array

from .births import birth_odds, draw_birth
from .hyperpriors import Hyperpriors
from .linear import PLACE, SIZE, SPAN, Terms
from .marginal import EPISODES, SMOOTH, SUBJECTS, Marginal, accept, propose, shape_episode

# An episode whose size is under this many standard errors of a coefficient is not worth shaping.
_VISIBLE = 6.0
_REDRAWS = 0.15  # the share of steps on an episode that propose a new one
# Data fix how fast a smooth curve changes, so they tie its amplitude to its length to a power.
_LEAST_POWER, _MOST_POWER = 1.0, 2.5
_WHITE_POWER = -0.5  # where the length is below the spacing of the times
_UNCHANGED = EPISODES + 1


class Steps(NamedTuple):
    """How many to take on the hyperparameters ``shared`` by a chain's curves, and on their own."""

    shared: Array
    on_shared: float
    on_scales: float
    on_episodes: float


@dataclass(frozen=True)
class Chain(Struct):
    """The hyperparameters and their exponentials, as they stand and as a step ``moved`` them."""

    priors: Hyperpriors
    hyper: Array
    grown: Array
    moved: Array
    moved_grown: Array
    touched: Array  # how many the step has moved, and then which
    children: Array  # those that have a parent
    is_parent: Array  # 0, 1, or 2 for a parent of an episode's

    @classmethod
    def of(cls, priors: Hyperpriors, terms: Terms) -> "Chain":
        size = len(priors.location)
        rows = *np.repeat([[0.0], [1.0], [0.0], [1.0]], size, axis=1), np.zeros(size + 1, int)
        parents = np.array([priors.location_at, priors.spread_at])
        of_episodes = parents[:, terms.episode_at[terms.episodic > 0]]
        is_parent = sum(1 * np.isin(np.arange(size), at) for at in (parents, of_episodes))
        return cls(priors, *rows, np.flatnonzero((parents >= 0).any(axis=0)), is_parent)  # type: ignore[call-arg]

    def run(
        self,
        marginal: Marginal,
        hyper: Array,
        curves: Array,
        steps: Steps,
        births: Array,
        rng: np.random.Generator,
    ) -> None:
        """Sample, in place, the guide's posterior of ``hyper``. ``births`` is a `Scout`'s table.

        The guide must be up to date, and is not afterwards.
        """
        shared, on_shared, on_scales, on_episodes = steps
        count = math.ceil(length := on_shared + on_scales + on_episodes)
        if not count:
            return
        noise = rng.random((count, 6)), standard_normal(rng, count, 4)
        shares = on_shared / length, (on_shared + on_scales) / length
        _run(self, marginal, hyper, births, curves, shared, *shares, *noise)


@inner
def _moments(priors: Hyperpriors, hyper: Array, grown: Array, i: int) -> tuple[float, float]:
    location, spread = priors.location[i], priors.spread[i]
    if priors.location_at[i] >= 0:
        location += priors.slope[i] * hyper[priors.location_at[i]]
    return location, spread * grown[priors.spread_at[i]] if priors.spread_at[i] >= 0 else spread


@inner
def _standard(chain: Chain, i: int) -> float:
    location, spread = _moments(chain.priors, chain.hyper, chain.grown, i)
    return (chain.hyper[i] - location) / spread


@inner
def _put(chain: Chain, i: int, value: float) -> float:
    """Move one hyperparameter, and return the change in its own log prior."""
    chain.touched[0] += 1
    chain.touched[chain.touched[0]] = i
    chain.moved[i], chain.moved_grown[i] = value, math.exp(value)
    location, spread = _moments(chain.priors, chain.hyper, chain.grown, i)
    slope = (location - (value + chain.hyper[i]) / 2) / (spread * spread)
    return slope * (value - chain.hyper[i])


@inner
def _walk(chain: Chain, i: int, size: float, z: Array) -> float:
    """A length usually takes its amplitude along."""
    spread = _moments(chain.priors, chain.hyper, chain.grown, i)[1]
    step, partner = 2.5 * spread * math.exp(-5.5 * size * size) * z[0], chain.priors.partner_at[i]
    log_ratio = _put(chain, i, chain.hyper[i] + step)
    if partner >= 0 and abs(z[1]) > 0.25:
        power = _LEAST_POWER + (_MOST_POWER - _LEAST_POWER) * abs(math.erf(z[2]))
        power = _WHITE_POWER if z[1] < -0.85 else power
        log_ratio += _put(chain, partner, chain.hyper[partner] + power * step)
    return log_ratio


@inner
def _redraw_episode(chain: Chain, at: Array, births: Array, choice: float, z: Array) -> float:
    """From the prior if ``choice`` is negative, which it is half of the time, else from the table.

    Returns the log ratio of prior to proposal, new over old.
    """
    middle, width = _moments(chain.priors, chain.hyper, chain.grown, at[PLACE])
    ratio = 1.0
    if choice >= 0:
        z[SIZE], z[SPAN], centre = draw_birth(births, choice, z)
        z[PLACE] = (math.log(centre / (1 - centre)) - middle) / width
    for part in range(4):
        location, spread = _moments(chain.priors, chain.hyper, chain.grown, at[part])
        _put(chain, at[part], location + spread * z[part])
    for grown in (chain.moved_grown, chain.grown):
        centre = 1 - 1 / (1 + grown[at[PLACE]])
        ratio = (1 + birth_odds(births, z[SIZE], z[SPAN], z[PLACE], centre, width)) / ratio
        for part in range(3):
            z[part] = _standard(chain, at[part])
    return math.log(ratio)


@inner
def _move_edge(chain: Chain, at: Array, side: float, step: float) -> float:
    """Move an episode's start or its end, and leave the other."""
    centre, width = 1 - 1 / (1 + chain.grown[at[PLACE]]), chain.grown[at[SPAN]]
    moved, wider = centre + step / 2, width + side * step
    if not (0 < moved < 1 and wider > 0):
        return -math.inf
    return (
        _put(chain, at[PLACE], math.log(moved / (1 - moved)))
        + _put(chain, at[SPAN], math.log(wider))
        + math.log(centre * (1 - centre) * width / (moved * (1 - moved) * wider))
    )


@inner
def _follow(chain: Chain, m: int, along: bool) -> float:
    """Take a child along with its parents, or else return the change in its log prior."""
    location, spread = _moments(chain.priors, chain.hyper, chain.grown, m)
    new_location, new_spread = _moments(chain.priors, chain.moved, chain.moved_grown, m)
    if (location == new_location and spread == new_spread) or chain.moved[m] != chain.hyper[m]:
        return 0.0
    standard, at = (chain.hyper[m] - location) / spread, chain.priors.spread_at[m]
    if along:
        _put(chain, m, new_location + new_spread * standard)
        return 0.0
    new = (chain.hyper[m] - new_location) / new_spread
    wider = chain.moved[at] - chain.hyper[at] if at >= 0 else 0.0
    return 0.5 * (standard * standard - new * new) - wider


@inner
def _take_episodes(chain: Chain, terms: Terms, curve: int, cut: float) -> float:
    """Take along those of a curve's episodes that are under ``cut`` prior sds in size.

    The data hold large episodes in place. Returns -inf if the step back would take others.
    """
    log_ratio = 0.0
    for e in range(terms.n_episodes * terms.episodic[curve]):
        at = terms.episode_at[curve, e]
        location, spread = _moments(chain.priors, chain.moved, chain.moved_grown, at[SIZE])
        if _standard(chain, at[SIZE]) < cut:
            for part in range(4):
                _follow(chain, at[part], True)
        elif (chain.hyper[at[SIZE]] - location) / spread < cut:
            log_ratio = -math.inf
    return log_ratio


@inner
def _take_scales(chain: Chain, terms: Terms, curve: int, along: bool) -> int:
    """Returns the first stage that the step changes for this curve."""
    stage = _UNCHANGED
    for term in range(terms.n_fixed + terms.n_random):
        for part in range(3):
            m = terms.scale_at[curve, term, part]
            if along:
                _follow(chain, m, along)
            if chain.moved[m] != chain.hyper[m] and stage != SUBJECTS:
                stage = SMOOTH if term < terms.n_fixed else SUBJECTS
    return stage


@inner
def _free_scale(priors: Hyperpriors, at: Array, choice: float) -> int:
    """One of a term's length, amplitude and level that is no constant, or -1."""
    count = (priors.spread[at[0]] > 0) + (priors.spread[at[1]] > 0) + (priors.spread[at[2]] > 0)
    left = int(choice * count)
    for part in range(2, -1, -1):
        left -= priors.spread[at[part]] > 0
        if left < 0:
            return at[part]
    return -1


@inner
def _reshape(marginal: Marginal, curve: int, grown: Array) -> None:
    terms = marginal.linear.terms
    for e in range(terms.n_episodes * terms.episodic[curve]):
        shape_episode(terms, curve, e, grown, marginal.linear.shapes[curve, e])


@light
def _run(
    chain: Chain,
    marginal: Marginal,
    position: Array,
    births: Array,
    chosen: Array,
    shared: Array,
    on_shared: float,
    on_scales: float,
    uniform: Array,
    normal: Array,
) -> None:
    """A parent either takes its children along, which suits weak data, or leaves them where they
    are, which suits strong data and costs next to nothing."""
    terms, curves, shapes = marginal.linear.terms, numbers(chosen), marginal.linear.shapes
    columns, spare, touched = terms.n_fixed + terms.n_random, terms.n_episodes, chain.touched
    hyper = numbers(position)
    for m in range(len(hyper)):
        if chain.hyper[m] != hyper[m]:
            chain.hyper[m] = chain.moved[m] = hyper[m]
            chain.grown[m] = chain.moved_grown[m] = math.exp(hyper[m])
    for step in range(len(numbers(uniform))):
        u, z = numbers(uniform)[step], numbers(normal)[step]
        picked = int(u[1] * len(curves))
        curve, first = curves[picked], picked - picked % terms.n_tied
        stop, stage, e, reshaped = first + terms.n_tied, EPISODES, -1, False
        if u[0] < on_shared:
            moved = numbers(shared)[int(u[2] * len(shared))]
            log_ratio = _walk(chain, moved, u[4], z)
            first, stop, stage, pooled = 0, len(curves), _UNCHANGED, chain.is_parent[moved]
            along, before = (pooled > 0) & (u[3] < 0.5), touched[0]
            for i in range(stop * along * (pooled > 1)):
                log_ratio += _take_episodes(chain, terms, curves[i], 1 + z[3] / 2)
            reshaped = touched[0] > before
            stage = EPISODES if reshaped else stage
            for i in range(stop):
                stage = min(stage, _take_scales(chain, terms, curves[i], along))
                if reshaped:
                    _reshape(marginal, curves[i], chain.moved_grown)
            for i in range(len(chain.children) * (pooled > 0)):
                log_ratio += _follow(chain, chain.children[i], False)
        elif u[0] < on_scales:
            term = int(u[2] * columns)
            stage = SMOOTH if term < terms.n_fixed else SUBJECTS
            moved = _free_scale(chain.priors, terms.scale_at[curve, term], u[3])
            if moved < 0:
                continue
            log_ratio = _walk(chain, moved, u[4], z)
        else:
            e, kind = int(u[2] * spare), int(6 * u[3] / (1 - _REDRAWS))
            at = terms.episode_at[curve, e]
            precision = numbers(marginal.products[curve, marginal.slot[curve, SUBJECTS], 0, 0])
            least = _VISIBLE / math.sqrt(precision[terms.spectrum.count - 1])
            if kind < 6 and chain.grown[at[SIZE]] < least:
                continue
            if kind < 4:
                log_ratio = _walk(chain, at[kind], u[4], z)
            elif kind < 6:
                distance = 0.2 * math.exp(-4.6 * u[4]) * z[0]
                log_ratio = _move_edge(chain, at, 2.0 * kind - 9, distance)
            else:
                log_ratio = _redraw_episode(chain, at, numbers(births)[curve], 2 * u[4] - 1, z)
            if kind < 6 and chain.moved_grown[at[SIZE]] < least:
                log_ratio = -math.inf
            for i in range(first, stop):
                shape_episode(terms, curves[i], e, chain.moved_grown, shapes[curves[i], spare])
        if stage == _UNCHANGED:
            stop = first
        for i in range(first, stop):
            log_ratio += propose(marginal, curves[i], chain.moved_grown, stage, e)
        accepted = log_ratio > 0 or u[5] < math.exp(log_ratio)
        for i in range(first, stop):
            if accepted:
                accept(marginal, curves[i], stage)
                for k in range(len(shapes[curve, spare]) * (e >= 0)):
                    shapes[curves[i], e, k] = shapes[curves[i], spare, k]
            elif reshaped:
                _reshape(marginal, curves[i], chain.grown)
        for k in range(touched[0]):
            m = touched[k + 1]
            if accepted:
                chain.hyper[m], chain.grown[m] = chain.moved[m], chain.moved_grown[m]
            else:
                chain.moved[m], chain.moved_grown[m] = chain.hyper[m], chain.grown[m]
        touched[0] = 0
    for m in range(len(hyper)):
        if hyper[m] != chain.hyper[m]:
            # Forget it: the compiler may have cancelled an exponential against a logarithm.
            hyper[m], chain.hyper[m] = chain.hyper[m], math.nan
