"""One iteration (a trajectory, then leaps), and where a chain starts."""

import math
from collections.abc import Iterator

import numpy as np

from stancorr.jit.views import padded
from stancorr.mcmc.adaptation import step_size
from stancorr.mcmc.scan import Clock, Info, State
from stancorr.types import Array

from . import tuning as tuner
from .guide import update
from .hyper_chains import Steps
from .target import Block, Information, Target, log_prior
from .transitions import Walker
from .tuning import LONGEST_STEP, Tuning

_DURATION = 1.6  # A quarter period gives an independent draw of the guide's normal distribution.
_MOST_STEPS = 64
_DIVERGENCE = 1000.0
_STEPS_PER_CHOICE = 20  # of a chain on hyperparameters, for each thing that it can move
_CHEAP_CURVES = 3
_STARTING_ROUNDS = 10


def pilot_information(target: Target, pilot: Array) -> Information:
    """A pilot counts all times alike, so it is only as precise as flat curves would make it."""
    flat = pilot * (np.arange(pilot.shape[2]) == 0)
    return target.likelihood.information(flat, np.zeros(target.n_extras))


class Sampler:
    """``pilot`` is a rough estimate of the values."""

    def __init__(self, target: Target, pilot: Array) -> None:
        self.target, self._pilot = target, padded(pilot)
        self._last: tuple[Array, Array, Walker] | None = None

    def walker(self, state: State) -> Walker:
        """A walker at the state. It is that of the last iteration, if the state is too."""
        position, gain = state.position, state.tuning["gain"]
        if self._last is None or self._last[1] is not gain:
            walker = Walker(self.target, position, gain, state.tuning["rotation"])
        elif (walker := self._last[2]) and self._last[0] is not position:
            walker.go_to(position)
        self._last = position, gain, walker
        return walker

    def start(self, rng: np.random.Generator) -> State:
        """A draw from the normal approximation around the pilot."""
        target, priors, owners = self.target, self.target.priors, self.target.owners
        first = target.new_point()
        spread = 0.5 * priors.spread * rng.standard_normal(len(priors.location))
        first.hyper[:] = priors.location + spread
        pooled = priors.location_at >= 0
        first.hyper[pooled] = first.hyper[priors.location_at[pooled]]
        walker = Walker(target, first.position, *pilot_information(target, self._pilot)[:2])
        point, guide, level = walker.point, walker.guide, np.zeros(len(pooled))
        guide.marginal.data[...] = np.tensordot(guide.matrix, self._pilot, 1)
        update(guide, target.curves, point.hyper)
        # Episodes go first: a chain easily trades them for smooth change, but seldom the other way.
        episodes = _STARTING_ROUNDS * _STEPS_PER_CHOICE * target.terms.n_episodes * len(owners)
        chains = [(owners, Steps(owners, 0.0, 0.0, episodes))]
        for block in _STARTING_ROUNDS * target.blocks:
            chains.append((block.curves, self._steps(block, 1.0, block.curves is owners, rng)))
        for curves, steps in chains:
            walker.chain.run(guide.marginal, point.hyper, curves, steps, level, rng)
        update(guide, target.curves, point.hyper)
        walker.draw(guide.marginal.data, rng)
        for _ in range(20):
            if (value := target.likelihood.value(point)) > -math.inf:
                break
            point.coefficients[:] /= 2
            point.values[:] /= 2
        else:
            raise ValueError("The density is not finite at any start between the data and zero.")
        tuning = tuner.start(target, walker)
        return State(point.position.copy(), value + log_prior(priors, point), tuning._asdict())

    def sweep(self, state: State, rng: np.random.Generator, clock: Clock) -> tuple[State, Info]:
        target, walker, warming_up = self.target, self.walker(state), clock.warming_up
        tuning, self._last = Tuning(**state.tuning), None
        tuning.iteration[...] = clock.iteration
        longest = min(step_size(tuning.step, warming_up), LONGEST_STEP)
        # Random steps keep any direction from returning to its start, and get out of stiff corners.
        step = longest * min(1.0, 1.6 * math.sqrt(rng.random()) + 0.05)
        duration = _DURATION * float(tuning.stretch) * (0.7 + 0.6 * rng.random())
        count = min(math.ceil(duration / step), _MOST_STEPS)
        step = min(step, duration / count)
        travelled, rates = walker.trajectory(tuning.extra_mass, step, count, rng), []
        for kind, curves, steps in self._leaps(tuning, clock.iteration, rng):
            leapt = walker.leap(tuning.reference, curves, steps, tuning.tilt, rng)
            if warming_up:
                tuner.learn_from_leap(target, tuning, kind, len(curves), leapt, walker.shift)
            rates.append(leapt.acceptance)
        position = walker.point.position.copy()
        self._last = position, tuning.gain, walker
        if warming_up:
            state.tuning.update(tuner.learn(target, walker, tuning, travelled, clock))
        info = {
            "acceptance_rate": travelled.acceptance,
            "leap_acceptance_rate": sum(rates) / len(rates),
            "diverging": not travelled.error < _DIVERGENCE,
            "energy": travelled.energy,
            "energy_error": travelled.error,
            "n_steps": count + 1,
            "step_size": step,
        }
        log_density = walker.value + log_prior(target.priors, walker.point)
        return State(position, log_density, state.tuning), info

    def _leaps(
        self, tuning: Tuning, iteration: int, rng: np.random.Generator
    ) -> Iterator[tuple[int, Array, Steps]]:
        """Each leap's place in `Tuning.reach`, its curves and its steps.

        The last block's curves move their own hyperparameters, about ``reach`` curves at a time,
        and those that they share. The other blocks take turns.
        """
        reach, blocks = [math.exp(log) for log in tuning.reach.tolist()], self.target.blocks
        size, owners, pooled = max(1, int(reach[-1])), self.target.owners, min(reach[-2:])
        if size >= len(owners):
            yield -1, owners, self._steps(blocks[-1], pooled, reach[-1], rng)
        else:
            batches, shuffled = -(-len(owners) // size), rng.permutation(owners)
            for batch in range(batches):
                block = blocks[-1]._replace(curves=shuffled[batch::batches].copy())
                yield -1, block.curves, self._steps(block, 0.0, reach[-1], rng)
            yield -2, owners, self._steps(blocks[-1], pooled, 0.0, rng)
        if turns := len(blocks) - 1:
            k = iteration % turns
            yield k, blocks[k].curves, self._steps(blocks[k], reach[k], 0.0, rng)

    def _steps(
        self, block: Block, shared_reach: float, own_reach: float, rng: np.random.Generator
    ) -> Steps:
        """A chain of random length: a short one is still accepted where the expansion is poor."""
        terms, count = self.target.terms, len(block.curves)
        # A chain on very few curves costs less than the rest of its leap, so it runs for longer.
        steps = _STEPS_PER_CHOICE * max(1, _CHEAP_CURVES / count / (1 + terms.n_subjects))
        steps *= min(1.0, 4 * rng.random() ** 2 + 1e-9)
        own = steps * min(own_reach, 1.0) * count
        return Steps(
            block.shared,
            on_shared=steps * min(shared_reach, 1.0) * len(block.shared),
            on_scales=own * 2 * (terms.n_fixed + terms.n_random),
            # Only a step on an episode costs the same for any number of subjects.
            on_episodes=own * terms.n_episodes * (2 + terms.n_subjects // 3),
        )
