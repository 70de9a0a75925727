"""A point of the posterior in the sampler's coordinates, its prior, and the point in Stan's."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from stancorr.geometry.low_rank import variances
from stancorr.types import Array

from .curves import Curves, curves_of, families, hyperprior, spread
from .problem import Problem, to_curves

RIDGE_SHAPE, RIDGE_RATE = 0.5, 0.25
NU_SHAPE, NU_RATE, LEAST_NU = 2.0, 0.1, 2.0
LOG_PATTERN_SD = math.log(0.5)


class Shared(NamedTuple):
    """The subjects' patterns before they are made orthogonal. All are empty without subjects."""

    mean: Array  # (channel, pattern)
    own: Array  # (subject, channel, pattern)
    log_sd: Array  # (1,): of the deviations, in the space that a subject's W whitens

    def deviations(self, unmixing: Array) -> Array:
        """Standard normal under the prior."""
        return unmixing @ (self.own - self.mean) * math.exp(-self.log_sd[0])


UNSHARED = Shared(*np.zeros((3, 0)))


@dataclass
class Point:
    """The parameters.

    Attributes
    ----------
    unmixing
        For each subject, or the one recording, a square W with W'W the steady precision. It turns
        a row into uncorrelated sources, of which the first ``rank`` are the patterns'. The others
        may be rotated at will. W times a subject's own patterns is upper triangular.
    curves
        The patterns' curves, the log sd that all channels share and, without subjects, the
        channels' own log sds. The last are in the coordinates ``contrasts``.
    contrasts
        Shape (channel − 1, channel): fixed orthonormal rows that each sum to zero.
    """

    unmixing: Array
    ridge: Array
    shared: Shared
    curves: dict[str, Curves]
    nu: float
    contrasts: Array

    def _arrays(self) -> list[Array]:
        curves = (part for each in self.curves.values() for part in each)
        return [self.unmixing, self.ridge, *self.shared, *curves]

    def packed(self) -> Array:
        return np.concatenate([*(part.ravel() for part in self._arrays()), [self.nu]])

    def unpacked(self, position: Array) -> Self:
        """A copy of the point, of this one's sizes and contrasts, that `packed` gave this for."""
        parts, end, position = [], 0, position.copy()
        for like in self._arrays():
            parts.append(position[end : end + like.size].reshape(like.shape))
            end += like.size
        curves = {n: Curves(*parts[5 + 3 * k : 8 + 3 * k]) for k, n in enumerate(self.curves)}
        shared, nu = Shared(*parts[2:5]), float(position[-1])
        return type(self)(parts[0], parts[1], shared, curves, nu, self.contrasts)

    def own_log_sd(self, problem: Problem) -> Array | None:
        """Shape (place, channel), if the channels have any."""
        if problem.subjects or not problem.sd_changes:
            return None
        return self.curves["own"].values @ self.contrasts

    def common(self, problem: Problem) -> Array:
        """Shape (place, 1)."""
        return self.curves["common"].values * problem.sd_changes

    def log_prior(self, problem: Problem) -> float:
        """Against Lebesgue measure on W, ridge, ν and the standard normals, up to a constant.

        A Wishart precision with D + 1 degrees of freedom gives W the factor |det W|.
        """
        power = (problem.channels + 1) / 2 + RIDGE_SHAPE - 1
        rates = (self.unmixing**2).sum(axis=1) / 2 + RIDGE_RATE
        value = np.linalg.slogdet(self.unmixing)[1].sum() + power * np.log(self.ridge).sum()
        value += (NU_SHAPE - 1) * math.log(self.nu) - NU_RATE * self.nu - np.vdot(self.ridge, rates)
        location, scale = hyperprior(problem)
        normals = [x for c in self.curves.values() for x in (c.z, (c.hyper - location) / scale)]
        if problem.subjects:
            normals += [self.shared.deviations(self.unmixing), self.shared.log_sd - LOG_PATTERN_SD]
            normals.append(np.linalg.solve(problem.pooled, self.shared.mean))
        return value - sum(np.vdot(x, x) for x in normals) / 2

    def _scales(self, problem: Problem) -> dict[str, Array]:
        hyper = np.exp(np.vstack([each.hyper for each in self.curves.values()])).T
        named = dict(zip(("amplitude", "length_scale", "effect_amplitude"), hyper, strict=False))
        if problem.subjects:
            named |= {"subject_length": hyper[3], "subject_amplitude": hyper[4:]}
            named["pattern_sd"] = np.exp(self.shared.log_sd)[0]
        return named | {"nu": np.array(self.nu)}

    def _unit_rows(self) -> tuple[Array, Array]:
        """The scales, and a factor of the steady correlations whose rows lie on the unit sphere."""
        mixing = np.linalg.inv(self.unmixing)
        scale = np.linalg.norm(mixing, axis=2)
        return scale, mixing / scale[..., None]

    def reported(self, problem: Problem) -> dict[str, Array]:
        """What the Stan program generates, with curves at the reported rows alone."""

        def curves(name: str, on: bool = True) -> Array:
            z, hyper, _ = self.curves[name]
            return on * to_curves(problem.effects.reported, spread(problem, hyper) * z)

        scale, rows = self._unit_rows()
        scale *= math.sqrt(self.nu / (self.nu - 2)) if problem.student_t else 1
        steady, loading, curve = rows @ rows.mT, rows[..., : problem.rank].mT, curves("patterns")
        log_sd = curves("common", problem.sd_changes)
        if problem.subjects:
            found = {"steady": steady, "loading": loading, "steady_sd": scale, "common": log_sd}
        else:
            log_sd = log_sd + curves("own", problem.sd_changes) @ self.contrasts
            sd = scale * np.exp(log_sd) * np.sqrt(variances(loading[0], curve))
            found = {"steady": steady[0], "loading": loading[0], "channel_sd": sd}
        return self._scales(problem) | found | {"curve": curve}

    def stan_parameters(self, problem: Problem) -> dict[str, Array]:
        scale, rows = self._unit_rows()
        rotation, upper = np.linalg.qr(rows.mT)
        signs = np.sign(np.einsum("sdd->sd", upper))[:, None]
        rotation, steady = rotation * signs, {"L": upper.mT * signs, "scale": scale}
        steady["ridge"] = self.ridge
        z = {name: each.z.reshape(len(each.z), -1).T for name, each in self.curves.items()}
        if problem.subjects:
            return {
                **self._scales(problem),
                **steady,
                "z_pattern": np.linalg.solve(problem.pooled, self.shared.mean),
                "z_deviation": rotation.mT @ self.shared.deviations(self.unmixing),
                "z_curve": np.hstack([z["patterns"], z["common"]]),
            }
        return {
            **self._scales(problem),
            **{name: value[0] for name, value in steady.items()},
            "direction": rotation[0, : problem.rank],
            "z_curve": z["patterns"],
            "z_sd": z["own"] @ self.contrasts + z["common"] / math.sqrt(problem.channels),
        }


def zero_sum_rows(channels: int) -> Array:
    return np.ascontiguousarray(np.linalg.svd(np.ones((1, channels)))[2][1:])


def turned_to(patterns: Array, whitener: Array) -> Array:
    """The W with the precision of ``whitener`` whose first sources have these patterns."""
    rotation, upper = np.linalg.qr(whitener @ patterns, mode="complete")
    rotation[..., : upper.shape[-1]] *= np.sign(upper.diagonal(0, -2, -1))[..., None, :]
    return rotation.mT @ whitener


def draw_prior(problem: Problem, rng: np.random.Generator) -> Point:
    """An exact draw."""
    size, count, shared = problem.channels, max(problem.subjects, 1), UNSHARED
    ridge = rng.gamma(RIDGE_SHAPE, 1 / RIDGE_RATE, (count, size))
    root = np.linalg.qr(rng.standard_normal((count, size + 1, size)), mode="r")
    root /= np.sqrt(ridge)[:, None]
    patterns = np.linalg.solve(root, rng.standard_normal((count, size, problem.rank)))
    if problem.subjects:
        mean = problem.pooled @ rng.standard_normal((size, problem.rank))
        log_sd = rng.normal(LOG_PATTERN_SD, 1, 1)
        shared = Shared(mean, patterns := mean + np.exp(log_sd) * patterns, log_sd)
    while (nu := rng.gamma(NU_SHAPE, 1 / NU_RATE)) <= LEAST_NU:
        pass
    curves, (location, scale) = {}, hyperprior(problem)
    for name, (columns, groups) in families(problem).items():
        z = rng.standard_normal((columns, problem.design.shape[1], problem.steps))
        curves[name] = curves_of(problem, z, rng.normal(location, scale, (groups, len(scale))))
    return Point(turned_to(patterns, root), ridge, shared, curves, nu, zero_sum_rows(size))
