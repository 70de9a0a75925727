"""What the sampler knows of each shipped likelihood. Stan's density still judges every move."""

import math

import numpy as np

from stancorr.mcmc.sphere_curves.approximation.curvature_guide import ObservedGuide, RefittedGuide
from stancorr.types import Array

from .gradient import elliptical_gradient
from .specification import Problem


class Family:
    """The normal likelihood. ``extras`` are a program's added parameters, unconstrained."""

    name, program, n_extras = "normal", "dynamic.stan", 0
    # For a series whose curvature is not the expected one
    curvature_guide: type[ObservedGuide] = RefittedGuide

    def gradient(self, problem: Problem, curves: Array, extras: Array, out: Array) -> Array:
        """Write the likelihood's gradient in the curves, and return the density's in the extras."""
        _curve_gradient(problem, math.inf, math.inf, curves, out)
        return extras

    def information(self, problem: Problem, extras: Array) -> tuple[float, float]:
        """The share of a normal observation's information, about the mean and about the rest."""
        return 1.0, 1.0


class StudentT(Family):
    """The first extra is log(ν − 2).

    An observation at squared distance r adds −½ (ν + D) log(1 + r/c) − ½ D log c, and a term in ν
    alone. c is ν where the curves give the scale, and ν − 2 where the sd is plugged in.
    """

    name, program, n_extras = "student-t", "dynamic_student.stan", 1
    curvature_guide = ObservedGuide  # An outlier's curvature is bounded, so once is enough.

    def gradient(self, problem: Problem, curves: Array, extras: Array, out: Array) -> Array:
        from scipy.special import digamma

        (nu, c), size = self._freedom(problem, extras), problem.channels
        each = (digamma((nu + size) / 2) - digamma(nu / 2) - size / c) / 2
        slope = _curve_gradient(problem, nu, c, curves, out)
        slope += problem.weight * problem.observations.count.sum() * each
        return np.array([(slope + 1 / nu - 0.1) * (nu - 2) + 1])  # with Gamma(2, 0.1) and Jacobian

    def information(self, problem: Problem, extras: Array) -> tuple[float, float]:
        """From Lange, Little and Taylor (1989)."""
        nu, c = self._freedom(problem, extras)
        share = (nu + problem.channels) / (nu + problem.channels + 2)
        return share * nu / c, share

    def _freedom(self, problem: Problem, extras: Array) -> tuple[float, float]:
        excess = math.exp(min(max(extras[0], -30.0), 30.0))
        return 2 + excess, 2 + excess if problem.sd or problem.covariance else excess


FAMILIES = {family.name: family for family in (Family(), StudentT())}


def _curve_gradient(problem: Problem, nu: float, c: float, curves: Array, out: Array) -> float:
    data, structure = problem.observations, problem.structure
    return elliptical_gradient(
        data.values,
        data.load,
        data.lead,
        data.count,
        float(problem.weight),
        nu,
        c,
        problem.n_mu,
        problem.n_tau,
        structure.first,
        structure.diagonal,
        curves,
        out,
    )
