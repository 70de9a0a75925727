"""A block beside the curves, for parameters of which the sampler knows only the density.

Moving them alone would be slow wherever a curve could take their place, as a mean can take that of
a regressor. So the coefficients follow, by as much as their mean under the guide would. That shear
keeps volume. Along it the parameters move by Hamiltonian Monte Carlo, in units of their curvature.
If they prove nearly normal, most moves need no force, and cost one value of the density.
"""

import math

import numpy as np

from stancorr.mcmc.adaptation import (
    acceptance_probability,
    adapt_step_size,
    start_step_size,
    step_size,
)
from stancorr.mcmc.scan import Clock, Info
from stancorr.types import Array

from .guide import condition
from .transitions import Walker

_LEAST_CURVATURE, _NEWTON_STEPS = 0.25, 12
_DURATION, _MOST_STEPS, _ACCEPTANCE = 1.6, 12, 0.75
# Some moves always take the true force, which does not rely on their centre.
_NEARLY_NORMAL, _TRUE_SHARE, _TAILS = 0.4, 0.06, 10


class Free:
    """A `Beside` for the extras ``at``.

    It learns their ``centre``, a ``root`` of their covariance, and the ``slopes`` of the values'
    scores in each of them.
    """

    def __init__(self, at: Array) -> None:
        self._at = at

    def start(self, walker: Walker, rng: np.random.Generator) -> dict[str, Array]:
        """Newton's method takes them near their mode. Far from it, a shear would mislead."""
        point, size = walker.point, len(self._at)
        learnt = {"free_root": 0.01 * np.eye(size), "free_step": start_step_size(0.8)}
        for _ in range(_NEWTON_STEPS):
            self._measure(walker, learnt, point.extras[self._at], None)
            path = _Path(walker, self._at, learnt)
            density, force = path.force(path.start)
            step = force / max(1.0, float(np.abs(learnt["free_root"] @ force).max()))
            while not path.density(path.start + step) >= density and step @ step > 1e-4:
                step = step / 2
            if not step @ step > 1:
                break
        if path.density(path.start + step + rng.standard_normal(size)) == -math.inf:
            path.density(path.start)
        self._measure(walker, learnt, point.extras[self._at], point.values.copy())
        return learnt | {"free_total": np.zeros(size + 1), "free_normal": np.zeros(())}

    def move(
        self, walker: Walker, tuning: dict[str, Array], rng: np.random.Generator, clock: Clock
    ) -> Info:
        path, before = _Path(walker, self._at, tuning), walker.value
        share = _TRUE_SHARE if tuning["free_normal"] > _NEARLY_NORMAL else 1.0
        true_force = rng.random() < (min(share + 0.1, 0.6) if clock.warming_up else share)
        position, velocity = path.start, rng.standard_normal(len(self._at))
        if true_force:
            step = min(step_size(tuning["free_step"], clock.warming_up), _DURATION)
            step *= 0.6 + 0.4 * rng.random()
            density, force = path.force(position)
            log_ratio = 0.5 * float(velocity @ velocity) - density
            for _ in range(min(round(_DURATION / step), _MOST_STEPS)):
                velocity = velocity + math.tan(step / 2) * force
                position = position + math.sin(step) * velocity
                density, force = path.force(position)
                velocity = velocity + math.tan(step / 2) * force
            log_ratio += density - 0.5 * float(velocity @ velocity)
        else:
            angle = math.pi / 2 * min(1.0, 0.2 + 1.6 * rng.random())
            # Reversible for a Student-t, so that no tail holds the chain.
            power, squares = (_TAILS + len(position)) / 2, _TAILS + position @ position
            velocity *= math.sqrt(squares / (2 * rng.standard_gamma(power)))
            log_ratio = -before - path.log_prior() - power * math.log(squares)
            position = math.cos(angle) * position + math.sin(angle) * velocity
            log_ratio += path.density(position) + power * math.log(_TAILS + position @ position)
        chance = acceptance_probability(log_ratio)
        if not rng.random() < chance:
            path.undo(before)
        if clock.warming_up:
            self._learn(walker, tuning, true_force, chance, clock)
        return {"own_acceptance_rate": chance}

    def _learn(
        self, walker: Walker, tuning: dict[str, Array], true: bool, chance: float, clock: Clock
    ) -> None:
        if true:
            at_most = step_size(tuning["free_step"], True) >= _DURATION
            chance = min(chance, _ACCEPTANCE) if at_most else chance
            adapt_step_size(tuning["free_step"], chance, _ACCEPTANCE, gain=2.0)
        else:
            tuning["free_normal"] += (chance - tuning["free_normal"]) / (5 + clock.iteration / 10)
        total = tuning["free_total"]
        total += np.append(walker.point.extras[self._at], 1)
        if total[-1] > 5 + clock.iteration / 2 and clock.iteration < 0.8 * clock.tune:
            self._measure(walker, tuning, total[:-1] / total[-1], tuning["reference"])
            total[:] = 0

    def _measure(
        self, walker: Walker, learnt: dict[str, Array], centre: Array, reference: Array | None
    ) -> None:
        """By differences that span an sd, so that a skewed density gets its average curvature."""
        point, guide, at = walker.point, walker.guide, self._at
        here, widths = point.extras[at], 0.7 * np.linalg.norm(learnt["free_root"], axis=1)
        curvature, slopes = np.zeros((len(at), len(at))), np.zeros((len(at), *point.values.shape))
        for k, width in enumerate(widths):
            for side in (-width, width):
                point.extras[at] = centre + side * (np.arange(len(at)) == k)
                if walker.likelihood.gradient(point, guide.linear) == -math.inf:
                    curvature[k], slopes[k] = (np.arange(len(at)) == k) / width**2, 0
                    break
                curvature[k] -= point.extra_gradient[at] / (2 * side)
                if reference is not None:
                    walker.likelihood.scores(point, guide.linear, walker.curves, reference)
                    slopes[k] += point.scores / (2 * side)
        point.extras[at], slopes = here, np.nan_to_num(slopes, posinf=0, neginf=0)
        flat, sizes = slopes.reshape(len(at), -1), np.maximum(curvature.diagonal(), 1e-3)
        explained = flat @ np.array([_shear(walker, each)[1].ravel() for each in slopes]).T
        # The guide is only an approximation, so it may claim more than there is to explain.
        scale = np.sqrt(np.minimum(1, 0.99 * sizes / np.maximum(explained.diagonal(), 1e-300)))
        curvature = (curvature + curvature.T) / 2 - np.outer(scale, scale) * explained
        sizes, axes = np.linalg.eigh(curvature)
        root = axes / np.sqrt(np.maximum(np.abs(sizes), _LEAST_CURVATURE))
        slopes *= (scale**2).reshape(-1, 1, 1, 1)
        learnt.update(
            free_centre=centre, free_root=root, free_inverse=np.linalg.inv(root), free_slopes=slopes
        )


def _shear(walker: Walker, scores: Array) -> tuple[Array, Array]:
    """How far the guide's mean moves if these are added to the scores: coefficients and values."""
    force = np.zeros_like(walker.point.coefficients)
    walker.guide.linear.add_gradient(scores, force)
    return _spread(walker, force)


def _spread(walker: Walker, force: Array) -> tuple[Array, Array]:
    """The guide's covariance times a gradient in the coefficients, and its values."""
    moved, values = np.zeros_like(force), np.zeros_like(walker.point.values)
    condition(walker.guide, walker.curves, values, force, moved)
    moved *= walker.used
    walker.guide.linear.values(moved, values)
    return moved, values


class _Path:
    """The points that the shear reaches from the walker's, by the extras' standardised values."""

    def __init__(self, walker: Walker, at: Array, learnt: dict[str, Array]) -> None:
        self._walker, self._at, self._root = walker, at, learnt["free_root"]
        self._slopes = learnt["free_slopes"].reshape(len(at), -1)
        point = walker.point
        self._origin = point.extras[at], point.coefficients.copy()
        self.start = learnt["free_inverse"] @ (point.extras[at] - learnt["free_centre"])

    def log_prior(self) -> float:
        coefficients = self._walker.point.coefficients
        return -0.5 * float(np.vdot(coefficients, coefficients))

    def density(self, position: Array) -> float:
        """Take the walker there, and return the log density."""
        walker = self._go(position)
        walker.value = walker.likelihood.value(walker.point)
        return walker.value + self.log_prior()

    def force(self, position: Array) -> tuple[float, Array]:
        """As `density`, with the gradient."""
        walker = self._go(position)
        point = walker.point
        walker.value = walker.likelihood.gradient(point, walker.guide.linear)
        values = _spread(walker, point.gradient - point.coefficients)[1]
        force = (point.extra_gradient[self._at] + self._slopes @ values.ravel()) @ self._root
        return walker.value + self.log_prior(), force

    def undo(self, value: float) -> None:
        self._place(*self._origin).value = value

    def _go(self, position: Array) -> Walker:
        shift, (extras, coefficients) = self._root @ (position - self.start), self._origin
        scores = (shift @ self._slopes).reshape(self._walker.point.values.shape)
        return self._place(extras + shift, coefficients + _shear(self._walker, scores)[0])

    def _place(self, extras: Array, coefficients: Array) -> Walker:
        walker = self._walker
        walker.point.extras[self._at], walker.point.coefficients[:] = extras, coefficients
        walker.guide.linear.values(walker.point.coefficients, walker.point.values)
        return walker
