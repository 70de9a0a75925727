"""Cheap Metropolis chains on the hyperparameters, with the coefficients integrated out.

They treat the likelihood as normal (see `linear`), so they only propose. Every step picks its kind
at random, which makes a chain of any fixed length reversible. A step reads one row of ``uniform``
(4 columns) and one of ``normal`` (4 columns). Step sizes are spread over two decades in place of
being tuned, because a hyperparameter is well known in one mode and free in another.
"""

import math
from typing import NamedTuple

import numpy as np

from stancorr.jit import kernel
from stancorr.types import Array

from .linear import (
    PLACE,
    SIZE,
    WIDTH,
    Terms,
    episode_shape,
    episode_shapes,
    prior_sds,
    without_episodes,
    without_smooth,
    without_subjects,
)

# A new episode's log size is proposed this many prior sds above its median half of the time.
_BIRTH_SHIFT = 1.5


class Hyperpriors(NamedTuple):
    """Each hyperparameter is normal. One that is pooled takes its mean and log sd from two others.

    Constants have a ``spread`` of 0, and those that are not pooled a ``location_at`` of -1.
    """

    location: Array
    spread: Array
    location_at: Array
    spread_at: Array


@kernel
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


@kernel
def _put(priors: Hyperpriors, hyper: Array, i: int, value: float) -> float:
    """Set one hyperparameter, and return the change in its own log prior."""
    location, spread = _moments(priors, hyper, i)
    change = 0.5 * ((hyper[i] - location) ** 2 - (value - location) ** 2) / spread**2
    hyper[i] = value
    return change


@kernel
def _walk(priors: Hyperpriors, hyper: Array, i: int, size: float, normal: float) -> float:
    step = 2.5 * _moments(priors, hyper, i)[1] * 0.02 ** (size * size)
    return _put(priors, hyper, i, hyper[i] + step * normal)


@kernel
def _redraw_episode(priors: Hyperpriors, hyper: Array, at: Array, large: bool, z: Array) -> float:
    """An independent proposal. Returns the log ratio of prior to proposal, new over old."""
    log_ratio = 0.0
    for part in range(at.size):
        location, spread = _moments(priors, hyper, at[part])
        new = z[part] + _BIRTH_SHIFT * (large and part == SIZE)
        if part == SIZE:
            for sign, value in ((1, (hyper[at[part]] - location) / spread), (-1, new)):
                log_ratio += sign * math.log1p(math.exp(_BIRTH_SHIFT * (value - _BIRTH_SHIFT / 2)))
        hyper[at[part]] = location + spread * new
    return log_ratio


@kernel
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
def own_chain(
    terms: Terms,
    priors: Hyperpriors,
    hyper: Array,
    curve: int,
    gain: float,
    data: Array,
    uniform: Array,
    normal: Array,
) -> None:
    """Update, in place, the pooled scales and the episodes of one curve."""
    at, count = terms.scale_at[curve].ravel(), terms.fixed.shape[1]
    own = [place for place in range(at.size) if priors.location_at[at[place]] >= 0]
    sds, shapes = prior_sds(terms, hyper, curve), episode_shapes(terms, hyper, curve)
    _, _, products, first = without_subjects(terms, curve, gain, sds, data)
    _, remaining, second = without_smooth(sds, products)
    third = without_episodes(shapes, remaining)[1]
    old, old_shape = np.empty(4), np.empty(shapes.shape[1])
    for step in range(len(uniform)):
        u, z = uniform[step], normal[step]
        choice = int(u[0] * (len(own) + 2 * len(shapes)))
        if choice < len(own):
            i = at[own[choice]]
            before = hyper[i]
            log_ratio = _walk(priors, hyper, i, u[2], z[0])
            sds = prior_sds(terms, hyper, curve)
            new_products, new_first = products, first
            if own[choice] >= 3 * count:
                _, _, new_products, new_first = without_subjects(terms, curve, gain, sds, data)
            _, new_remaining, new_second = without_smooth(sds, new_products)
            new_third = without_episodes(shapes, new_remaining)[1]
            log_ratio += new_first - first + new_second - second + new_third - third
            if math.log(u[3]) < log_ratio:
                products, remaining = new_products, new_remaining
                first, second, third = new_first, new_second, new_third
            else:
                hyper[i] = before
            continue
        e = (choice - len(own)) // 2
        parts, shape, kind = terms.episode_at[curve, e], shapes[e], int(10 * u[1])
        for part in range(4):
            old[part] = hyper[parts[part]]
        for k in range(shape.size):
            old_shape[k] = shape[k]
        if kind < 4:
            log_ratio = _walk(priors, hyper, parts[kind], u[2], z[0])
        elif kind < 6:
            log_ratio = _move_edge(priors, hyper, parts, 2.0 * kind - 9, 0.2 * 0.01 ** u[2] * z[0])
        else:
            log_ratio = _redraw_episode(priors, hyper, parts, kind < 8, z)
        episode_shape(terms.basis, hyper, parts, shape)
        new_third = without_episodes(shapes, remaining)[1]
        if math.log(u[3]) < log_ratio + new_third - third:
            third = new_third
        else:
            for part in range(4):
                hyper[parts[part]] = old[part]
            for k in range(shape.size):
                shape[k] = old_shape[k]


@kernel
def log_evidence(terms: Terms, hyper: Array, curves: Array, gain: Array, data: Array) -> float:
    """The log density of ``data`` given the hyperparameters, up to a constant."""
    total = 0.0
    for i, curve in enumerate(curves):
        sds = prior_sds(terms, hyper, curve)
        _, _, products, first = without_subjects(terms, curve, gain[i], sds, data[i])
        _, remaining, second = without_smooth(sds, products)
        total += first + second
        total += without_episodes(episode_shapes(terms, hyper, curve), remaining)[1]
    return total


@kernel
def shared_chain(
    terms: Terms,
    priors: Hyperpriors,
    hyper: Array,
    shared: Array,
    curves: Array,
    gain: Array,
    data: Array,
    uniform: Array,
    normal: Array,
) -> None:
    """Update, in place, the hyperparameters ``shared`` by ``curves``.

    The mean or sd of a pool either takes its members along, which suits weak data, or leaves them
    where they are, which suits strong data and costs nothing.
    """
    current = log_evidence(terms, hyper, curves, gain, data)
    for step in range(len(uniform)):
        u, z = uniform[step], normal[step]
        i = shared[int(u[0] * shared.size)]
        members = [
            m for m in range(hyper.size) if i in (priors.location_at[m], priors.spread_at[m])
        ]
        moved, new = hyper.copy(), current
        log_ratio = _walk(priors, moved, i, u[2], z[0])
        along = len(members) == 0 or u[1] < 0.5
        for m in members:
            location, spread = _moments(priors, hyper, m)
            new_location, new_spread = _moments(priors, moved, m)
            standard = (hyper[m] - location) / spread
            if along:
                moved[m] = new_location + new_spread * standard
            else:
                log_ratio += 0.5 * (standard**2 - ((hyper[m] - new_location) / new_spread) ** 2)
                log_ratio += math.log(spread / new_spread)
        if along:
            new = log_evidence(terms, moved, curves, gain, data)
        if math.log(u[3]) < log_ratio + new - current:
            current = new
            for m in range(hyper.size):
                hyper[m] = moved[m]
