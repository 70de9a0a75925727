"""Steering the moves by a cheap stand-in for a likelihood, which then only has to judge them.

Any force gives a reversible trajectory, and any expansion a reversible leap. So a poor stand-in
costs acceptance, and never exactness.
"""

from typing import NamedTuple

import numpy as np

from stancorr.types import Array

from .guide import Guide, condition
from .linear import Map
from .target import Likelihood, Point, Target

# About twice the variance that a stand-in adds to the error of a trajectory. Under the first the
# cheapest stand-in will do. At the second a third are rejected, and none is used.
_SMALL_VARIANCE, _MOST_VARIANCE = 0.06, 1.5
_LEAST_POWER, _MOST_POWER, _NUDGE = 0.05, 20.0, 1e-3


class Steering(NamedTuple):
    """A `Likelihood`: a stand-in's log density plus ``offset`` · values."""

    stand_in: Likelihood
    offset: Array

    def value(self, point: Point) -> float:
        return self._adjusted(self.stand_in.value(point), point)

    def gradient(self, point: Point, linear: Map) -> float:
        value = self.stand_in.gradient(point, linear)
        linear.add_gradient(self.offset, point.gradient)
        return self._adjusted(value, point)

    def scores(self, point: Point, linear: Map, curves: Array, reference: Array) -> None:
        self.stand_in.scores(point, linear, curves, reference)
        point.scores[curves] += self.offset[curves]

    def _adjusted(self, value: float, point: Point) -> float:
        return value + float(np.vdot(self.offset, point.values))


def fit_steering(
    target: Target, guide: Guide, point: Point, reference: Array
) -> tuple[int, float, Array]:
    """The number of the best stand-in, or -1 if none will do, and its power and offsets.

    They match the likelihood's slope at ``reference``, and its curvature from there to the point.
    The best is the one that then misses the force at the point by least. The offset is linear in
    the free extras: the first of the offsets is its intercept, and the others are its slopes.
    """
    best, least = (-1, 1.0, np.zeros(0)), _MOST_VARIANCE
    if not target.stand_ins:
        return best

    def measure(likelihood: Likelihood) -> tuple[Array, Array]:
        likelihood.scores(point, guide.linear, target.curves, reference)
        slope = point.scores.copy()
        likelihood.scores(point, guide.linear, target.curves, point.values)
        return slope, np.vdot(point.scores - slope, point.values - reference)

    with np.errstate(all="ignore"):
        slope, curvature = measure(target.likelihood)
        target.likelihood.gradient(point, guide.linear)
        force, solved = point.gradient.copy(), np.zeros_like(point.gradient)
        for number, stand_in in enumerate(target.stand_ins):
            own_slope, own_curvature = measure(stand_in(1.0))
            power = float(curvature / own_curvature)
            power = power if _LEAST_POWER < power < _MOST_POWER else 1.0
            offset = slope - power * own_slope
            Steering(stand_in(power), offset).gradient(point, guide.linear)
            missed = force - point.gradient
            condition(guide, target.curves, np.zeros_like(reference), missed, solved)
            if (variance := float(np.vdot(missed, solved))) < least:
                best, least = (number, power, offset), variance
            if number == 0 and least < _SMALL_VARIANCE:
                break
        if (number := best[0]) < 0:
            return best
        _, power, offset = best
        here, slopes = point.extras.copy(), np.zeros((len(target.free), *offset.shape))
        for k, at in enumerate(target.free):
            point.extras[at] += _NUDGE
            for sign, side in ((1, target.likelihood), (-1, target.stand_ins[number](power))):
                side.scores(point, guide.linear, target.curves, reference)
                slopes[k] += sign * point.scores
            slopes[k], point.extras[:] = (slopes[k] - offset) / _NUDGE, here
    intercept = offset - np.tensordot(here[target.free], slopes, 1)
    return number, power, np.concatenate([[intercept], slopes])
