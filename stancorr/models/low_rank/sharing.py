"""Moves of the patterns that subjects share, with the curves and the steady matrices held.

In the space that its W whitens, a subject's patterns are a = W A + τ δ. A is shared, δ is standard
normal, and only Q of a = Q R matters to the likelihood: the filters are Q' W.
"""

import math
from collections.abc import Sequence

import numpy as np

from stancorr.mcmc.slices import slice_number
from stancorr.types import Array

from .hamiltonian import QUARTER_TURN, Trajectories, straight
from .likelihood import Normal
from .point import LOG_PATTERN_SD, Point, Shared, turned_to
from .unmixing import angle_information

_MEMORY = 20  # iterations of warm-up over which the patterns' lengths are averaged


def move_patterns(point: Point, normals: Sequence[Normal], extra: Array, run: Trajectories) -> None:
    """``extra`` (subject, pattern, channel, channel) is that of `unmixing`."""
    problem, white, rng = normals[0].problem, point.unmixing, run.rng
    curves = [normal.subject.at_point(point)[1] for normal in normals]
    precision, (size, rank) = white.mT @ white, point.shared.mean.shape
    prior, lower = np.linalg.inv(problem.pooled @ problem.pooled.T), np.tri(rank, dtype=bool)
    mean, own, sd = point.shared.mean, white @ point.shared.own, math.exp(point.shared.log_sd[0])

    def likelihood(own: Array) -> tuple[float, Array]:
        unit, upper = np.linalg.qr(own)
        filters = np.ascontiguousarray(unit.mT) @ white
        gradient = -(filters[:, :, None] @ extra)[:, :, 0]
        value = np.vdot(gradient, filters) / 2
        for s, normal in enumerate(normals):
            if normal.gaps:
                terms = normal.gap_terms(white[s], curves[s], filters[s])
                value, gradient[s] = value + terms.value, gradient[s] + terms.filters
        by_unit = white @ gradient.mT
        inner = by_unit.mT @ unit
        by_unit -= unit @ np.where(lower, inner, inner.mT)
        return value, by_unit @ np.linalg.inv(upper).mT

    # Were the likelihood normal and round, x below would be standard normal. So the trajectory is
    # as free whether the subjects' data or their likeness fix their patterns.
    squares = run.tuning.setdefault("pattern_squares", own.diagonal(0, 1, 2) ** 2)
    if run.clock.warming_up:
        squares += (own.diagonal(0, 1, 2) ** 2 - squares) / min(run.clock.iteration + 1, _MEMORY)
    angles = np.array([angle_information(*each) for each in zip(normals, curves, strict=True)])
    known = np.triu(angles, 1).max(axis=2) / squares
    follow = 1 / (1 + known * sd**2)
    joint = prior + np.tensordot((known * follow).T, precision, 1)
    roots, follow = np.linalg.inv(np.linalg.cholesky(joint)), follow[:, None]

    def moved(x: Array) -> tuple[Array, Array]:
        shift = (x[0].T[:, None] @ roots)[:, 0].T
        return mean + shift, own + follow * (white @ shift) + sd * np.sqrt(follow) * x[1:]

    def evaluate(x: Array) -> tuple[float, Array]:
        mean, own = moved(x)
        (value, by_own), deviations, pull = likelihood(own), (own - white @ mean) / sd, prior @ mean
        by_own -= deviations / sd
        by_mean = (white.mT @ (follow * by_own + deviations / sd)).sum(axis=0) - pull
        force = [(roots @ by_mean.T[..., None]).T, sd * np.sqrt(follow) * by_own]
        value -= (np.vdot(deviations, deviations) + np.vdot(mean, pull)) / 2
        return value, np.concatenate(force)

    start = np.zeros((len(normals) + 1, size, rank))
    mean, own = moved(run("rotation", start, evaluate, straight, QUARTER_TURN))
    centre = white @ mean
    apart = _redraw_lengths(own, centre, sd, rng) - centre

    # τ moves with a held, then with δ held, and then along with A, which leaves Q as it is.
    def log_prior(shift: float) -> float:
        return -((math.log(sd) + shift - LOG_PATTERN_SD) ** 2) / 2

    def shift_of(entries: Array, sign: float) -> float:
        """Of log τ, as standard normal ``entries`` grow by exp(sign × shift)."""
        total, count = np.vdot(entries, entries), entries.size
        return slice_number(
            lambda x: log_prior(x) + sign * count * x - total * math.exp(2 * sign * x) / 2,
            2 / math.sqrt(count),
            rng,
        )

    sd *= math.exp(shift_of(apart / sd, -1))
    shift = rng.normal(0, 1.5 / math.sqrt(apart.size / rank))
    old, new = (log_prior(x) + likelihood(centre + math.exp(x) * apart)[0] for x in (0, shift))
    grown = math.exp(shift) if new - old > -rng.exponential() else 1.0
    sd, own = sd * grown, centre + grown * apart
    grown = math.exp(shift_of(np.linalg.solve(problem.pooled, mean), 1))
    own = np.linalg.solve(white, grown * own)
    point.shared = Shared(grown * mean, own, np.log([grown * sd]))
    point.unmixing = turned_to(own, white)


def _redraw_lengths(own: Array, centre: Array, sd: float, rng: np.random.Generator) -> Array:
    """Draw R given Q, on which the data say nothing. A negative length turns a pattern round.

    Its entries are normal around Q' ``centre``, and the diagonal's have the factor |r|^(D − j).
    """
    unit, upper = np.linalg.qr(own)
    means, power = unit.mT @ centre / sd, own.shape[1] - 1 - np.arange(own.shape[2])
    old, mean = upper.diagonal(0, 1, 2) / sd, means.diagonal(0, 1, 2)
    old = np.where(rng.logistic(size=old.shape) < 2 * old * mean, old, -old)
    # Each side of zero has one mode, which a unit normal covers.
    mode = (mean + np.sign(old) * np.sqrt(mean**2 + 4 * power)) / 2
    new = mode + rng.standard_normal(old.shape)
    log_ratio = power * np.log(np.abs(new / old)) + (mean - mode) * (new - old)
    new = np.where((new * old > 0) & (-rng.exponential(size=old.shape) < log_ratio), new, old)
    upper = np.triu(means + rng.standard_normal(means.shape), 1) + new[:, None] * np.eye(len(power))
    return sd * unit @ upper
