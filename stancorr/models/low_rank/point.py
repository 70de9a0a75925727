"""A point of the posterior in the sampler's coordinates, and the same point in Stan's."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from stancorr.geometry.low_rank import variances
from stancorr.types import Array

from .curves import HYPER_LOCATION, HYPER_SPREAD, Curves
from .problem import Problem

RIDGE_SHAPE, RIDGE_RATE = 0.5, 0.25
NU_SHAPE, NU_RATE, LEAST_NU = 2.0, 0.1, 2.0


@dataclass
class Point:
    """The parameters.

    Attributes
    ----------
    unmixing
        A square W with W'W the steady precision. It turns a row into uncorrelated sources, of
        which the first ``rank`` are the patterns'. The others may be rotated at will.
    patterns, common, own
        The patterns' curves, the log sd that all channels share, and the channels' own log sds.
        The last are in the coordinates ``contrasts``.
    contrasts
        Shape (channel − 1, channel): fixed orthonormal rows that each sum to zero.
    """

    unmixing: Array
    ridge: Array
    nu: float
    patterns: Curves
    common: Curves
    own: Curves
    contrasts: Array

    def _arrays(self) -> list[Array]:
        return [self.unmixing, self.ridge, *self.patterns, *self.common, *self.own]

    def packed(self) -> Array:
        return np.concatenate([*(part.ravel() for part in self._arrays()), [self.nu]])

    def unpacked(self, position: Array) -> Self:
        """The point of this one's sizes and contrasts that `packed` gave ``position`` for."""
        parts, end = [], 0
        for like in self._arrays():
            parts.append(position[end : end + like.size].reshape(like.shape))
            end += like.size
        patterns, common, own = (Curves(*parts[k : k + 2]) for k in (2, 4, 6))
        nu = float(position[-1])
        return type(self)(parts[0], parts[1], nu, patterns, common, own, self.contrasts)

    def log_sd(self, problem: Problem) -> Array:
        """Shape (place, channel)."""
        if not problem.sd_changes:
            return np.zeros((problem.places, problem.channels))
        own = self.own.coefficients(problem) @ self.contrasts
        return problem.curves(own + self.common.coefficients(problem))

    def log_prior(self) -> float:
        """Against Lebesgue measure on the packed coordinates, up to a constant.

        A Wishart precision with D + 1 degrees of freedom gives W the factor |det W|.
        """
        power = (len(self.ridge) + 1) / 2 + RIDGE_SHAPE - 1
        rates = (self.unmixing**2).sum(axis=0) / 2 + RIDGE_RATE
        value = np.linalg.slogdet(self.unmixing)[1] + power * np.log(self.ridge).sum()
        value += (NU_SHAPE - 1) * math.log(self.nu) - NU_RATE * self.nu - self.ridge @ rates
        return value + sum(curves.log_prior() for curves in (self.patterns, self.common, self.own))

    def _hyperparameters(self) -> dict[str, Array]:
        hyper = np.exp(np.vstack([self.patterns.hyper, self.common.hyper, self.own.hyper]))
        return dict(zip(("amplitude", "length_scale", "effect_amplitude"), hyper.T, strict=True))

    def _unit_rows(self) -> tuple[Array, Array]:
        """The scales, and a factor of the steady correlations whose rows lie on the unit sphere."""
        mixing = np.linalg.inv(self.unmixing)
        scale = np.linalg.norm(mixing, axis=1)
        return scale, mixing / scale[:, None]

    def reported(self, problem: Problem) -> dict[str, Array]:
        """What the Stan program generates."""
        scale, rows = self._unit_rows()
        loading, curve = rows[:, : problem.rank].T, self.patterns.values(problem)
        if problem.student_t:
            scale = scale * math.sqrt(self.nu / (self.nu - 2))
        return self._hyperparameters() | {
            "steady": rows @ rows.T,
            "loading": loading,
            "curve": curve,
            "channel_sd": scale * np.exp(self.log_sd(problem)) * np.sqrt(variances(loading, curve)),
            "nu": np.array(self.nu),
        }

    def stan_parameters(self) -> dict[str, Array]:
        scale, rows = self._unit_rows()
        rotation, upper = np.linalg.qr(rows.T)
        signs = np.sign(np.diag(upper))
        return self._hyperparameters() | {
            "L": upper.T * signs,
            "direction": (rotation * signs)[: len(self.patterns.hyper)],
            "scale": scale,
            "ridge": self.ridge,
            "z_curve": self.patterns.z,
            "z_sd": self.own.z @ self.contrasts + self.common.z / math.sqrt(len(scale)),
            "nu": np.array(self.nu),
        }


def zero_sum_rows(channels: int) -> Array:
    return np.ascontiguousarray(np.linalg.svd(np.ones((1, channels)))[2][1:])


def draw_prior(problem: Problem, rng: np.random.Generator) -> Point:
    """An exact draw."""
    size = problem.channels

    def curves(columns: int, groups: int) -> Curves:
        hyper = rng.normal(HYPER_LOCATION, HYPER_SPREAD, (groups, 3))
        return Curves(rng.standard_normal((problem.coefficients, columns)), hyper)

    ridge = rng.gamma(RIDGE_SHAPE, 1 / RIDGE_RATE, size)
    root = np.linalg.qr(rng.standard_normal((size + 1, size)), mode="r") / np.sqrt(ridge)
    rotation, upper = np.linalg.qr(rng.standard_normal((size, size)))
    while (nu := rng.gamma(NU_SHAPE, 1 / NU_RATE)) <= LEAST_NU:
        pass
    return Point(
        rotation * np.sign(np.diag(upper)) @ root,
        ridge,
        nu,
        curves(problem.rank, problem.rank),
        curves(1, 1),
        curves(size - 1, 1),
        zero_sum_rows(size),
    )
