"""Starting values: the Laplace approximation of a posterior over curves and hyperparameters."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from stancorr.mcmc.scan import State
from stancorr.types import Array

from .fast_changes import faster_hyper
from .guide import Guide, SeriesTarget
from .precision import Noise

_ROUNDS = 12
_PROBE = 0.2  # finite-difference step in a log hyperparameter
_LEAST_CURVATURE = 0.5
_WIDEST_GAP = 15.0  # for each curve
_MOST_LOSS = 4.0  # of the bound, from the best round to the one that is used


class Laplace(NamedTuple):
    """The curves' mode at the most probable hyperparameters, and the latter's covariance."""

    position: Array
    covariance: Array


@np.errstate(all="ignore")
def approximate(target: SeriesTarget, position: Array) -> Laplace:
    """Climb from ``position``, then again from any shorter length scale that the data hint at.

    Laplace's value chooses between them. The variational bound would be unfair to rough curves,
    and a chain finds its way from rough to smooth more easily than back.
    """

    def height(guide: Guide) -> float:
        return marginal(guide, guide.reference[target.hyper])

    best, guide = _search(target, position)
    for block in target.blocks:
        if (hyper := faster_hyper(guide, block.process)) is None:
            continue
        position = guide.reference.copy()
        position[target.hyper] = hyper
        if target.density.log_density(position) > -math.inf:
            with suppress(np.linalg.LinAlgError):
                other, its_guide = _search(target, position)
                if height(its_guide) > height(guide):
                    best, guide = other, its_guide
    return best


def _search(target: SeriesTarget, position: Array) -> tuple[Laplace, Guide]:
    """Alternate Fisher scoring for the curves with Newton steps on the marginal likelihood.

    Returns the result and a guide near it.
    """
    count = len(target.sampled)
    covariance, rounds = np.eye(count), []
    # The blocks barely interact, so each pair (amplitude, length) climbs by itself. The factor's
    # waits for the others: it could soak up their misfit with a short length scale and stay there.
    pairs = np.arange(count).reshape(2, -1).T
    others = pairs[[block != target.factor for block in target.blocks]]
    for climbing, enough in ((others, 5.0), (pairs, 0.5)):
        for _ in range(_ROUNDS if len(climbing) else 0):
            guide = find_mode(target, position)
            hyper = guide.reference[target.hyper].copy()
            objective, bound = _objective(guide, hyper)
            value = first = objective(hyper)
            for pair in climbing:
                hyper, value, covariance[np.ix_(pair, pair)] = _climb(
                    objective, hyper, value, target.sampled[pair]
                )
            rounds.append((bound, Laplace(guide.reference, covariance.copy())))
            position, _ = guide.place(guide.reference, hyper, guide.centre(hyper))
            if not target.density.log_density(position) > -math.inf:
                position = guide.reference
            if not value - first > enough:
                break
    # In a short series the rounds can walk downhill: the mode's sd is too small, which makes a
    # rougher mean look better, which makes the sd smaller still.
    least = max(bound for bound, _ in rounds) - _MOST_LOSS
    if bound >= least:
        return Laplace(position, covariance), guide
    found = next(found for bound, found in reversed(rounds) if bound >= least)
    return found, target.guide(target, found.position)


def _objective(guide: Guide, hyper: Array) -> tuple[Callable[[Array], float], float]:
    """A stand-in for the log marginal posterior, and the variational bound at ``hyper``."""
    rng = np.random.default_rng(0)
    for _ in range(4):  # with very little data, a draw can leave the support
        noise = guide.precision(hyper).noise(rng, len(guide.target.kernels.times))
        if math.isfinite(bound := _lower_bound(guide, noise, hyper)):
            break
    # A bound far below Laplace's value is ruled by one bad draw, and climbing it leads anywhere.
    if bound > marginal(guide, hyper) - _WIDEST_GAP * len(guide.target.process):
        return partial(_lower_bound, guide, noise), bound
    return partial(marginal, guide), bound if math.isfinite(bound) else -math.inf


@np.errstate(all="ignore")
def find_mode(target: SeriesTarget, position: Array) -> Guide:
    """The guide around (roughly) the mode of the curves and extras, at fixed hyperparameters.

    The search ends early if the mass around it starts to fall. In a short series the mode itself
    can be a needle, where the mean passes through the data and the sd is near zero.
    """
    hyper, gradient = position[target.hyper], np.zeros_like(position)
    value = target.density.log_density(position)
    guide, most = target.guide(target, position), -math.inf
    for attempt in range(30):
        try:
            latest = target.guide(target, position) if attempt else guide
            mass = value - 0.5 * latest.precision(hyper).log_det
        except np.linalg.LinAlgError:
            break
        if not mass > most - 1:
            break
        guide, most = latest, max(mass, most)
        step = guide.centre(hyper) - guide.frames.origin
        if target.extras.size:
            target.density.gradient(position, gradient)
        extra_step = np.clip(gradient[target.extras] / guide.extra_mass, -1, 1)
        before, size = value, 1.0
        while size > 1e-3:
            trial, _ = guide.place(position, hyper, guide.frames.origin + size * step)
            trial[target.extras] += size * extra_step
            trial_value = target.density.log_density(trial)
            if trial_value > value:
                position, value = trial, trial_value
            if value > before and (size == 1 or trial_value < value):
                break
            size /= 2
        if not value - before > 0.5 + 0.01 * len(target.process):
            break
    return guide


def _lower_bound(guide: Guide, noise: Noise, hyper: Array) -> float:
    """The variational bound on the log marginal posterior, from one antithetic pair of draws.

    Unlike the value at the mode, it is pessimistic where the Gaussian is a poor fit.
    """
    try:
        residual, log_guide = guide.precision(hyper).draw(noise)
    except np.linalg.LinAlgError:
        return -math.inf
    total = 0.0
    for sign in (1, -1):
        position, volume = guide.place(
            guide.reference, hyper, guide.centre(hyper) + sign * residual
        )
        total += guide.target.density.log_density(position) + volume
    return total / 2 - log_guide


def marginal(guide: Guide, hyper: Array) -> float:
    """Laplace's value for the log marginal posterior, up to a constant.

    The chart's volume term is left out: it cancels the part of log |H| that the guide omits by
    treating the chart as flat.
    """
    try:
        position, _ = guide.place(guide.reference, hyper, guide.centre(hyper))
    except np.linalg.LinAlgError:
        return -math.inf
    return guide.target.density.log_density(position) - 0.5 * guide.precision(hyper).log_det


def _climb(
    objective: Callable[[Array], float], hyper: Array, middle: float, pair: Array
) -> tuple[Array, float, Array]:
    """One safeguarded Newton step in two hyperparameters: result, its value, their covariance."""

    def shifted(shift: Array) -> Array:
        moved = hyper.copy()
        moved[pair] += shift
        return moved

    # Amplitude and length trade off along a ridge, so the probes run along it and across it.
    axes = _PROBE * np.array([[1.0, -0.4], [1.0, 0.4]])
    probes = np.array([[1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]])
    a, b, c, d, e, f = (objective(shifted(p @ axes)) - middle for p in probes)
    if not math.isfinite(a + b + c + d + e + f):
        return hyper, middle, _PROBE**2 * np.eye(2)
    mixed = (e + f - a - b - c - d) / 2
    inverse = np.linalg.inv(axes)
    slope = inverse @ [(a - b) / 2, (c - d) / 2]
    curvature, directions = np.linalg.eigh(-inverse @ [[a + b, mixed], [mixed, c + d]] @ inverse.T)
    covariance = directions / np.maximum(np.abs(curvature), _LEAST_CURVATURE) @ directions.T
    step = covariance @ slope
    step /= max(1.0, np.abs(step).max())
    for size in (1.0, 0.5, 0.2):
        value = objective(shifted(size * step))
        if value > middle:
            return shifted(size * step), value, covariance
    return hyper, middle, covariance


def draw_start(guide: Guide, covariance: Array, rng: np.random.Generator) -> State:
    """A draw from the approximation, drawn in towards its mode if the density rejects it."""
    target, mode = guide.target, guide.reference
    shift = np.linalg.cholesky(covariance) @ rng.standard_normal(len(covariance))
    for size in 0.5 ** np.arange(12):
        hyper = mode[target.hyper].copy()
        hyper[target.sampled] += size * np.clip(shift, -1, 1)
        try:
            precision = guide.precision(hyper)
            residual, _ = precision.draw(precision.noise(rng, len(target.kernels.times)))
        except np.linalg.LinAlgError:
            continue
        position, _ = guide.place(mode, hyper, guide.centre(hyper) + size * residual)
        position[target.extras] += rng.normal(0, size / np.sqrt(guide.extra_mass))
        log_density = target.density.log_density(position)
        if log_density > -math.inf:
            return State(position, log_density, {})
    return State(mode.copy(), target.density.log_density(mode), {})
