"""The weighted log likelihood of stan/models/low_rank.stan, as a function of one block at a time.

A Student-t row is a normal one whose precision has a gamma factor λ. That holds under a weight w
too, with λ ~ Gamma(w (ν + channels) / 2, w (ν + distance) / 2). `Distances` has λ integrated out,
and `Normal` is given λ.
"""

import math
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from stancorr.types import Array

from .curves import Likelihood
from .gaps import Gaps, GapTerms
from .point import Point
from .problem import Problem
from .scatter import Quadratic, Rows, Scatter, scatter


class Normal:
    """The likelihood given each row's ``factors`` λ, which are 1 for normal noise."""

    def __init__(self, problem: Problem, gaps: Gaps, factors: Array) -> None:
        self.problem, self.gaps, self.factors = problem, gaps, factors
        self.scatter = scatter(problem.y * np.sqrt(factors)[:, None], problem.at, problem.places)

    def gap_terms(self, unmixing: Array, excess: Array, log_sd: Array) -> GapTerms:
        filters = unmixing[: self.problem.rank]
        return self.gaps(unmixing.T @ unmixing, filters, excess, log_sd, self.factors)

    def quadratic(self, point: Point) -> Quadratic:
        return self.scatter.quadratic(*_precision_parts(self.problem, point))

    def of_patterns(self, point: Point, scaled: Scatter, log_sd: Array) -> Likelihood:
        """``scaled`` is the scatter divided by the sds."""
        complete = of_sources(self.problem, scaled.power(point.unmixing[: self.problem.rank]))
        if not self.gaps:
            return complete

        def likelihood(curves: Array) -> tuple[float, Array]:
            value, gradient = complete(curves)
            terms = self.gap_terms(point.unmixing, np.expm1(-curves), log_sd)
            return value + terms.value, gradient - terms.excess * np.exp(-curves)

        return likelihood

    def of_own_sds(self, point: Point, quadratic: Quadratic) -> Likelihood:
        problem, weight = self.problem, self.problem.weight
        common, excess = point.common.values(problem), np.expm1(-point.patterns.values(problem))

        def likelihood(curves: Array) -> tuple[float, Array]:
            # The channels' own log sds sum to zero, so they leave the determinant as it is.
            log_sd = curves @ point.contrasts + common
            gradient = weight * quadratic(np.exp(-log_sd))
            value = -0.5 * gradient.sum()
            if self.gaps:
                terms = self.gap_terms(point.unmixing, excess, log_sd)
                value, gradient = value + terms.value, gradient + terms.log_sd
            return value, gradient @ point.contrasts.T

        return likelihood


def of_sources(problem: Problem, power: Array) -> Likelihood:
    """Of the log variances of sources whose sums of squares are ``power`` (place, source)."""
    count, half = problem.count[:, None], problem.weight / 2

    def likelihood(curves: Array) -> tuple[float, Array]:
        standard = power * np.exp(-curves)
        return -half * (count * curves + standard - power).sum(), half * (standard - count)

    return likelihood


class Distances:
    """The likelihood as a function of ν and of the common log sd, with the rest of a point held.

    Normal noise needs only each place's sum of squared distances, which ``quadratic`` gives.
    """

    def __init__(
        self, problem: Problem, gaps: Gaps, point: Point, quadratic: Quadratic | None = None
    ) -> None:
        self.problem = problem
        common = point.common.values(problem) * problem.sd_changes
        own = point.log_sd(problem) - common
        precision, filters, excess = parts = _precision_parts(problem, point)
        if problem.student_t:
            sources = (problem.y * np.exp(-own)[problem.at]) @ point.unmixing.T
            sources[:, : problem.rank] *= np.sqrt(1 + excess)[problem.at]
            self.squares = np.einsum("rd,rd->r", sources, sources)
        else:
            quadratic = quadratic or Rows(problem.y, problem.at, problem.places).quadratic(*parts)
            self.squares = quadratic(np.exp(-own)).sum(axis=1)
        half_log_dets = 0.5 * point.patterns.values(problem).sum(axis=1)
        half_log_dets -= np.linalg.slogdet(point.unmixing)[1]
        self._constant = -problem.weight * problem.count @ half_log_dets
        if gaps:
            terms = gaps(precision, filters, excess, own, np.ones(len(problem.y)))
            self._constant += terms.value - problem.weight * terms.reduction.sum() / 2
            where = gaps.rows if problem.student_t else problem.at[gaps.rows]
            np.subtract.at(self.squares, where, terms.reduction)
        self._values = np.bincount(problem.at, problem.n_seen, problem.places)

    @cached_property
    def _tally(self) -> tuple[Array, Array]:
        sizes, rows = np.unique(self.problem.n_seen, return_counts=True)
        return sizes, rows

    def __call__(self, common: Array, nu: float) -> tuple[float, Array]:
        """The log likelihood, and its gradient in ``common`` (place, 1)."""
        problem, gain = self.problem, np.exp(-2 * common[:, 0])
        value = -self._values @ common[:, 0]
        if problem.student_t:
            ratio, degrees = self.squares * gain[problem.at] / nu, nu + problem.n_seen
            sizes, rows = self._tally
            value += rows @ (gammaln((nu + sizes) / 2) - gammaln(nu / 2) - sizes / 2 * math.log(nu))
            value -= degrees @ np.log1p(ratio) / 2
            pull = np.bincount(problem.at, degrees * ratio / (1 + ratio), problem.places)
        else:
            pull = self.squares * gain
            value -= pull.sum() / 2
        gradient = problem.weight * (pull - self._values)
        return self._constant + problem.weight * value, gradient[:, None]

    def information(self, nu: float) -> Array:
        """What one row holds on the common log sd."""
        size = self.problem.n_seen.mean()
        return np.array([2 * size * (nu / (nu + size + 2) if self.problem.student_t else 1)])

    def gamma_parameters(self, common: Array, nu: float) -> tuple[Array, Array]:
        """The shape and rate of each row's λ."""
        problem = self.problem
        distance = self.squares * np.exp(-2 * common[problem.at, 0])
        return problem.weight * (nu + problem.n_seen) / 2, problem.weight * (nu + distance) / 2


def log_density(problem: Problem, point: Point) -> float:
    """Against Lebesgue measure on the packed coordinates, up to a constant."""
    common = point.common.values(problem) * problem.sd_changes
    return point.log_prior() + Distances(problem, Gaps(problem), point)(common, point.nu)[0]


def own_information(point: Point, covariance: Array) -> Array:
    """What one row holds on each contrast of the log sds: the diagonal of I + Σ ∘ Σ⁻¹."""
    product = point.unmixing.T @ point.unmixing * covariance
    return 1 + np.einsum("qd,qd->q", point.contrasts @ product, point.contrasts)


def _precision_parts(problem: Problem, point: Point) -> tuple[Array, Array, Array]:
    excess = np.expm1(-point.patterns.values(problem))
    return point.unmixing.T @ point.unmixing, point.unmixing[: problem.rank], excess
