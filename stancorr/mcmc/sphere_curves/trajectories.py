"""Δ-SphHMC for curves on spheres, with a metric that is correlated across time.

Given the hyperparameters, momentum is drawn from N(0, H), with H the guide's precision. A kick
adds the log density's derivative along the rotations, and a drift follows them with velocity
H⁻¹p. Both preserve surface measure times Lebesgue measure, and their symmetric composition is
reversible, so the Metropolis test on −log density + ½ p'H⁻¹p is exact. A trajectory that
fails it badly gets a second try with shorter steps, as in Modi, Barnett and Carpenter (2024).
"""

import math
from typing import NamedTuple

import numpy as np

from stancorr.mcmc.adaptation import acceptance_probability
from stancorr.mcmc.scan import Info, State
from stancorr.types import Array

from .approximation.guide import Guide
from .approximation.precision import Precision

_MOST_STEPS = 256
_FAILURE = 2.0  # the energy error from which a rejected trajectory is tried again
_RETRY_STEPS = 4  # for each step of the first try
_DIVERGENCE = 1000.0


class Momentum(NamedTuple):
    curves: Array
    extras: Array


class Point(NamedTuple):
    position: Array
    log_density: float
    momentum: Momentum


class Trip(NamedTuple):
    end: Point
    energy: float  # at the start
    error: float
    walled: bool

    @property
    def acceptance(self) -> float:
        return acceptance_probability(-self.error)

    @property
    def failed(self) -> bool:
        """Whether the step was far too long for where it went."""
        return not (self.error < _FAILURE or self.walled)


class Outcome(NamedTuple):
    """What warm-up learns from, which is the first try, and the statistics to record."""

    acceptance: float
    walled: bool
    info: Info


def kinetic_energy(guide: Guide, precision: Precision, momentum: Momentum) -> float:
    energy = np.vdot(momentum.curves, precision.solve(momentum.curves))
    return 0.5 * float(energy + momentum.extras @ (momentum.extras / guide.extra_mass))


def integrate(
    guide: Guide, precision: Precision, position: Array, momentum: Momentum, step: float, steps: int
) -> bool:
    """Advance ``position`` and ``momentum`` in place. False if the density rejected a point.

    This is the leapfrog with half kicks of tan(step / 2) and drifts of sin(step), which is exact
    when the target is the guide's Gaussian. Only the difference between the two causes error.
    """
    target, frames, extras = guide.target, guide.frames, guide.target.extras
    kick, drift = math.tan(step / 2), math.sin(step)
    gradient = np.empty_like(position)
    point, slope = target.curves(position), target.curves(gradient)
    curve_momentum, extra_momentum = momentum
    for done in range(steps + 1):
        if not target.gradient(position, precision.prior, gradient):
            return False
        size = 2 * kick if 0 < done < steps else kick
        curve_momentum += size * frames.force(point, slope)
        if extras.size:
            extra_momentum += size * gradient[extras]
        if done < steps:
            frames.flow(point, precision.solve(curve_momentum), drift)
            if extras.size:
                position[extras] += drift * extra_momentum / guide.extra_mass
    return True


def _travel(guide: Guide, precision: Precision, start: Point, step: float, steps: int) -> Trip:
    """Follow one trajectory. Its end has the momentum reversed, so that it leads back."""
    position, momentum = start.position.copy(), Momentum(*(p.copy() for p in start.momentum))
    with np.errstate(all="ignore"):
        before = kinetic_energy(guide, precision, momentum)
        arrived = integrate(guide, precision, position, momentum, step, steps)
        log_density = guide.target.density.log_density(position) if arrived else -math.inf
        after = kinetic_energy(guide, precision, momentum)
    energy = before - start.log_density
    # Where no data hold the curves back, as in a gap, a sound trajectory can run into the edge of
    # the support. That calls for a shorter trajectory, and a shorter step would not help.
    walled = log_density == -math.inf and after < before + 6 * math.sqrt(abs(before))
    end = Point(position, log_density, Momentum(-momentum.curves, -momentum.extras))
    return Trip(end, energy, after - log_density - energy, walled)


def _log_retry(first: Trip) -> float:
    """The log probability that a second try follows this one."""
    return math.log1p(-first.acceptance) if first.failed else -math.inf


def series_hmc(
    guide: Guide, state: State, rng: np.random.Generator, longest: float, duration: float
) -> tuple[State, Outcome]:
    """One trajectory of about ``duration``, in steps up to ``longest``."""
    target = guide.target
    precision = guide.precision(state.position[target.hyper])
    noise = precision.noise(rng, len(target.kernels.times))
    momentum = Momentum(
        precision.root_transposed(noise),
        np.sqrt(guide.extra_mass) * rng.standard_normal(len(target.extras)),
    )
    # A random duration keeps any one direction from returning to where it began.
    duration *= rng.uniform(0.75, 1.25)
    steps = min(math.ceil(duration / longest), _MOST_STEPS)
    step = min(duration / steps, longest)

    start = Point(state.position, state.log_density, momentum)
    first = last = _travel(guide, precision, start, step, steps)
    acceptance, walled, gradients = first.acceptance, first.walled, steps + 1
    accepted = rng.random() < acceptance
    if first.failed and not accepted:
        last = _travel(guide, precision, start, step / _RETRY_STEPS, steps * _RETRY_STEPS)
        gradients += steps * _RETRY_STEPS + 1
        # Delayed rejection: from the far end too, a first try must have failed and been rejected.
        log_ratio = -last.error - _log_retry(first)
        if (chance := rng.random()) < acceptance_probability(log_ratio):
            back = _travel(guide, precision, last.end, step, steps)
            gradients += steps + 1
            accepted = chance < acceptance_probability(log_ratio + _log_retry(back))
    if accepted:
        state = State(last.end.position, last.end.log_density, state.tuning)
    info = {
        "acceptance_rate": acceptance,
        "diverging": not (last.error < _DIVERGENCE or last.walled),
        "energy": last.energy + (last.error if accepted else 0),
        "energy_error": last.error,
        "n_steps": gradients,
        "step_size": step,
    }
    return state, Outcome(acceptance, walled, info)
