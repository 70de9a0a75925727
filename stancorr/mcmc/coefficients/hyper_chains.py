"""Cheap Metropolis chains on the hyperparameters, with the coefficients integrated out.

They treat the likelihood as normal (see `marginal`), so they only propose. Every step picks its
kind at random, which makes a chain of any fixed length reversible. A step reads one row of
``uniform`` and one of ``normal``, 4 columns each. Step sizes are spread over two decades in place
of being tuned, because a hyperparameter is well known in one mode and free in another.

They use a guide's arrays as their own, so the guide must be updated afterwards.
"""

import math
from typing import NamedTuple

import numpy as np

from stancorr.jit import inner, kernel
from stancorr.types import Array

from .linear import PLACE, SIZE, WIDTH, Map, Terms, episode_shape, prior_sds
from .marginal import Roots, copy, without_episodes, without_smooth, without_subjects

# A new episode's log size is proposed this many prior sds above its median half of the time.
_BIRTH_SHIFT = 1.5
# Data fix how fast a Matérn 5/2 curve changes, so they tie its amplitude to its length to a power.
_LEAST_POWER, _MOST_POWER = 1.0, 2.5
_WHITE_POWER = -0.5  # where the length is below the spacing of the times


class Hyperpriors(NamedTuple):
    """Each hyperparameter is normal. One that is pooled takes its mean and log sd from two others.

    Constants have a ``spread`` of 0, and those that are not pooled a ``location_at`` of -1.
    A length has the place of its amplitude in ``partner_at``, and all else -1.
    """

    location: Array
    spread: Array
    location_at: Array
    spread_at: Array
    partner_at: Array


@inner
def _moments(priors: Hyperpriors, hyper: Array, i: int) -> tuple[float, float]:
    if priors.location_at[i] < 0:
        return priors.location[i], priors.spread[i]
    return hyper[priors.location_at[i]], math.exp(hyper[priors.spread_at[i]])


@kernel
def log_hyperprior(priors: Hyperpriors, hyper: Array) -> float:
    total = 0.0
    for i in range(hyper.size):
        location, spread = _moments(priors, hyper, i)
        if spread > 0:
            total -= 0.5 * ((hyper[i] - location) / spread) ** 2 + math.log(spread)
    return total


@inner
def _put(priors: Hyperpriors, hyper: Array, i: int, value: float) -> float:
    """Set one hyperparameter, and return the change in its own log prior."""
    location, spread = _moments(priors, hyper, i)
    change = 0.5 * ((hyper[i] - location) ** 2 - (value - location) ** 2) / spread**2
    hyper[i] = value
    return change


@inner
def _walk(priors: Hyperpriors, hyper: Array, i: int, size: float, normal: float) -> float:
    step = 2.5 * _moments(priors, hyper, i)[1] * math.exp(-5.5 * size * size)
    return _put(priors, hyper, i, hyper[i] + step * normal)


@inner
def _walk_scale(priors: Hyperpriors, hyper: Array, i: int, u: Array, z: Array) -> float:
    """A length usually takes its amplitude along."""
    before, partner = hyper[i], priors.partner_at[i]
    log_ratio = _walk(priors, hyper, i, u[2], z[0])
    if partner >= 0 and abs(z[1]) > 0.25:
        power = _LEAST_POWER + (_MOST_POWER - _LEAST_POWER) * abs(math.erf(z[2]))
        power = _WHITE_POWER if z[1] < -0.85 else power
        log_ratio += _put(priors, hyper, partner, hyper[partner] + power * (hyper[i] - before))
    return log_ratio


@inner
def _redraw_episode(priors: Hyperpriors, hyper: Array, at: Array, large: bool, z: Array) -> float:
    """An independent proposal. Returns the log ratio of prior to proposal, new over old."""
    log_ratio = 0.0
    for part in range(at.size):
        location, spread = _moments(priors, hyper, at[part])
        new = z[part] + _BIRTH_SHIFT * (large and part == SIZE)
        if part == SIZE:
            old = (hyper[at[part]] - location) / spread
            log_ratio = math.log(
                (1 + math.exp(_BIRTH_SHIFT * (old - _BIRTH_SHIFT / 2)))
                / (1 + math.exp(_BIRTH_SHIFT * (new - _BIRTH_SHIFT / 2)))
            )
        hyper[at[part]] = location + spread * new
    return log_ratio


@inner
def _move_edge(priors: Hyperpriors, hyper: Array, at: Array, side: float, step: float) -> float:
    """Move an episode's start or its end, and leave the other."""
    centre, width = 1 / (1 + math.exp(-hyper[at[PLACE]])), math.exp(hyper[at[WIDTH]])
    moved, wider = centre + step / 2, width + side * step
    if not (0 < moved < 1 and wider > 0):
        return -math.inf
    return (
        _put(priors, hyper, at[PLACE], math.log(moved / (1 - moved)))
        + _put(priors, hyper, at[WIDTH], math.log(wider))
        + math.log(centre * (1 - centre) * width / (moved * (1 - moved) * wider))
    )


@kernel
def own_chains(
    terms: Terms,
    linear: Map,
    roots: Roots,
    priors: Hyperpriors,
    hyper: Array,
    curves: Array,
    data: Array,
    uniform: Array,
    normal: Array,
    favour: int,
) -> None:
    """Update, in place, the pooled scales and the episodes of each curve, with noise of its own.

    An episode is picked ``favour`` times as often as a scale.
    """
    count, functions = terms.fixed.shape[1], data.shape[2]
    # The products and what is left of them come twice: as they stand, and as proposed.
    work, old = np.zeros((5, count + 1, count + 1, functions)), np.zeros((2, functions + 4))
    for i, curve in enumerate(curves):
        at, sds = terms.scale_at[curve], linear.sds[curve]
        shapes = linear.shapes[curve, : terms.episodes[curve]]
        root, episode_root, scales = roots.smooth[curve], roots.episodes[curve], 3 * len(at)
        first = second = third = 0.0
        products = left = 0
        for step in range(-1, uniform.shape[1]):  # The first only takes stock.
            u, z = uniform[i, step], normal[i, step]
            choice = int(u[0] * (scales + favour * len(shapes)))
            new_first, new_second, new_products, new_left = first, second, products, left
            on_scales, log_ratio = step < 0 or choice < scales, math.inf
            e = max(choice - scales, 0) // favour
            parts = at[choice // 3 if on_scales and step >= 0 else 0]
            if not on_scales:
                parts = terms.episode_at[curve, e]
            for part in range(parts.size):
                old[0, part] = hyper[parts[part]]
            if on_scales:
                if step >= 0:
                    if priors.location_at[parts[choice % 3]] < 0:
                        continue
                    log_ratio = _walk_scale(priors, hyper, parts[choice % 3], u, z)
                prior_sds(terms.basis.frequency, hyper, at, sds)
                if step < 0 or choice >= 3 * count:
                    new_products = 1 - products
                    new_first = without_subjects(linear, roots, curve, data[i], work[new_products])
                new_left = 1 - left
                new_second = without_smooth(
                    sds, root, work[new_products], work[4], work[2 + new_left]
                )
            else:
                kind = int(10 * u[1])
                if kind < 4:
                    log_ratio = _walk(priors, hyper, parts[kind], u[2], z[0])
                elif kind < 6:
                    distance = 0.2 * math.exp(-4.6 * u[2]) * z[0]
                    log_ratio = _move_edge(priors, hyper, parts, 2.0 * kind - 9, distance)
                else:
                    log_ratio = _redraw_episode(priors, hyper, parts, kind < 8, z)
                copy(shapes[e], old[1])
                episode_shape(terms.basis, hyper, parts, shapes[e])
            new_third = without_episodes(shapes, episode_root, work[2 + new_left])
            log_ratio += new_first - first + new_second - second + new_third - third
            if math.log(u[3]) < log_ratio:
                first, second, third = new_first, new_second, new_third
                products, left = new_products, new_left
                continue
            for part in range(parts.size):
                hyper[parts[part]] = old[0, part]
            if not on_scales:
                copy(old[1, :functions], shapes[e])


@kernel
def shared_chain(
    terms: Terms,
    linear: Map,
    roots: Roots,
    priors: Hyperpriors,
    hyper: Array,
    curves: Array,
    data: Array,
    uniform: Array,
    normal: Array,
    shared: Array,
) -> None:
    """Update, in place, the hyperparameters ``shared`` by ``curves``.

    The mean or sd of a pool either takes its members along, which suits weak data, or leaves them
    where they are, which suits strong data and costs nothing.
    """
    count, functions = terms.fixed.shape[1], data.shape[2]
    work = np.zeros((2 + 2 * curves.size, count + 1, count + 1, functions))
    moved, slot, first, rest = np.zeros((1, hyper.size))[0], 0, 0.0, 0.0
    for step in range(-1, len(uniform)):  # The first only takes stock.
        u, z = uniform[step], normal[step]
        copy(hyper, moved)
        log_ratio, along, changed = math.inf, u[1] < 0.5, step < 0
        if step >= 0:
            log_ratio = _walk_scale(priors, moved, shared[int(u[0] * shared.size)], u, z)
        subjects_changed = changed
        for curve in curves:
            at = terms.scale_at[curve]
            for place in range(at.size):
                m = at[place // 3, place % 3]
                if priors.location_at[m] >= 0:
                    log_ratio += _follow_pool(priors, hyper, moved, m, along)
                changed |= moved[m] != hyper[m]
                subjects_changed |= moved[m] != hyper[m] and place >= 3 * count
        new_slot = 1 - slot if subjects_changed else slot
        new_first, new_rest = first * (not subjects_changed), rest * (not changed)
        for i in range(curves.size if changed else 0):
            curve, products = curves[i], work[2 + 2 * i + new_slot]
            sds, shapes = linear.sds[curve], linear.shapes[curve, : terms.episodes[curve]]
            prior_sds(terms.basis.frequency, moved, terms.scale_at[curve], sds)
            if subjects_changed:
                new_first += without_subjects(linear, roots, curve, data[i], products)
            new_rest += without_smooth(sds, roots.smooth[curve], products, work[0], work[1])
            new_rest += without_episodes(shapes, roots.episodes[curve], work[1])
        if math.log(u[3]) < log_ratio + new_first - first + new_rest - rest:
            slot, first, rest = new_slot, new_first, new_rest
            copy(moved, hyper)


@inner
def _follow_pool(priors: Hyperpriors, hyper: Array, moved: Array, m: int, along: bool) -> float:
    """Take a member along with its pool, or else return the change in its log prior."""
    (location, spread), (new_location, new_spread) = (
        _moments(priors, hyper, m),
        _moments(priors, moved, m),
    )
    if location == new_location and spread == new_spread:
        return 0.0
    standard = (hyper[m] - location) / spread
    if along:
        moved[m] = new_location + new_spread * standard
        return 0.0
    new_standard = (hyper[m] - new_location) / new_spread
    return 0.5 * (standard**2 - new_standard**2) + math.log(spread / new_spread)
