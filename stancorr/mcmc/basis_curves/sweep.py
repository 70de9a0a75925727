"""One iteration (a trajectory, leaps, and the blocks beside), and where a chain starts."""

import math
from collections.abc import Iterator

import numpy as np

from stancorr.jit.views import padded
from stancorr.mcmc.adaptation import acceptance_probability, step_size
from stancorr.mcmc.scan import Clock, Info, State
from stancorr.types import Array

from . import tuning as tuner
from .dense import dense_if_it_pays
from .free import Free
from .guide import update
from .hyper_chains import Steps
from .steering import Steering
from .target import Beside, Block, Information, Likelihood, Target, log_prior
from .transitions import Outcome, Walker
from .tuning import LONGEST_STEP, Tuning

# A quarter period gives an independent draw of the guide's normal distribution.
_DURATION, _SHORTEST = 1.7, 1.2
_MOST_STEPS = 64
_DIVERGENCE = 1000.0
_STEPS_PER_CHOICE = 20  # of a chain on hyperparameters, for each thing that it can move
_CHEAP_CURVES = 3
_STARTING_ROUNDS = 12


def pilot_information(target: Target, pilot: Array) -> Information:
    """A pilot counts all times alike, so it is only as precise as flat curves would make it."""
    flat = pilot * (np.arange(pilot.shape[2]) == 0)
    return target.information(flat, target.extras)


class Sampler:
    """``pilot`` is a rough estimate of the values."""

    def __init__(self, target: Target, pilot: Array) -> None:
        self.target, self._pilot = target, padded(pilot)
        self._last: tuple[Array, Array, Walker] | None = None
        free = (Free(target.free),) if len(target.free) else ()
        self._beside: tuple[Beside, ...] = (*target.beside, *free)
        self._stand_in: Likelihood | None = None

    def walker(self, state: State) -> Walker:
        """A walker at the state. It is that of the last iteration, if the state is too."""
        position, gain = state.position, state.tuning["gain"]
        if self._last is None or self._last[1] is not gain:
            walker = Walker(self.target, position, gain, state.tuning["rotation"])
            number, power = int(state.tuning["stand_in"]), float(state.tuning["power"])
            self._stand_in = self.target.stand_ins[number](power) if number >= 0 else None
            at = state.tuning
            inputs = walker.guide, at["informed"], at["reference"], at["extras"], power
            metrics = (dense_if_it_pays(group, *inputs) for group in self.target.groups)
            walker.use_dense([metric for metric in metrics if metric is not None])
        elif (walker := self._last[2]) and self._last[0] is not position:
            walker.go_to(position)
        self._last = position, gain, walker
        return walker

    def start(self, rng: np.random.Generator) -> State:
        """A draw from the normal approximation around the pilot."""
        target, priors, owners = self.target, self.target.priors, self.target.owners
        first = target.new_point()
        alone = priors.location_at < 0
        first.hyper[:] = priors.at(0.5 * alone * rng.standard_normal(len(alone)))
        walker = Walker(target, first.position, *pilot_information(target, self._pilot)[:2])
        point, guide = walker.point, walker.guide
        guide.marginal.data[...] = np.tensordot(guide.matrix, self._pilot, 1)
        update(guide, target.curves, point.hyper)
        births = target.new_births()
        if target.scout:
            absent = target.terms.heights(point.coefficients[owners])
            target.scout.add(births, guide.marginal, absent, 1.0)
        # Episodes go first: a chain easily trades them for smooth change, but seldom the other way.
        episodes = _STARTING_ROUNDS * _STEPS_PER_CHOICE * target.terms.n_episodes * len(owners)
        chains = [(owners, Steps(owners, 0.0, 0.0, episodes))]
        for block in _STARTING_ROUNDS * target.blocks:
            chains.append((block.curves, self._steps(block, True, block.own, rng)))
        for curves, steps in chains:
            walker.chain.run(guide.marginal, point.hyper, curves, steps, births, rng)
        update(guide, target.curves, point.hyper)
        walker.draw(guide.marginal.data, rng)
        for _ in range(20):
            walker.value = target.likelihood.value(point)
            if walker.value > -math.inf:
                break
            point.coefficients[:] /= 2
            point.values[:] /= 2
        else:
            raise ValueError("The density is not finite at any start between the data and zero.")
        learnt = {k: v for block in self._beside for k, v in block.start(walker, rng).items()}
        learnt |= tuner.start(target, walker, births)._asdict()
        return State(point.position.copy(), walker.value + log_prior(priors, point), learnt)

    def sweep(self, state: State, rng: np.random.Generator, clock: Clock) -> tuple[State, Info]:
        target, walker = self.target, self.walker(state)
        tuning = Tuning(*(state.tuning[name] for name in Tuning._fields))
        tuning.iteration[...], point, self._last = clock.iteration, walker.point, None
        walker.value = state.log_density - log_prior(target.priors, point)
        if self._stand_in is None:
            travelled, info, drift = *self._move(walker, tuning, False, rng, clock), 0.0
        else:
            offset = np.tensordot(np.append(1.0, point.extras[target.free]), tuning.offsets, 1)
            steering = Steering(self._stand_in, offset)
            travelled, info, drift = self._steer(walker, steering, tuning, rng, clock)
        for block in self._beside:
            info |= block.move(walker, state.tuning, rng, clock)
        log_density = walker.value + log_prior(target.priors, point)
        state = State(point.position.copy(), log_density, state.tuning)
        self._last = state.position, tuning.gain, walker
        if clock.warming_up:
            state.tuning.update(tuner.learn(target, walker, tuning, travelled, drift, clock))
        return state, info

    def _steer(
        self,
        walker: Walker,
        steering: Steering,
        tuning: Tuning,
        rng: np.random.Generator,
        clock: Clock,
    ) -> tuple[Outcome, Info, float]:
        """Move under a steering, and return also how much that changed the steering's error.

        One that is trusted judges each move, and the likelihood then judges them as one. Taking
        them in either order makes them reversible as a whole.
        """
        point, likelihood, before = walker.point, walker.likelihood, walker.value
        origin, steered = point.position.copy(), steering.value(point)
        if not tuning.trusted:
            walker.steering = steering
            travelled, info = self._move(walker, tuning, False, rng, clock)
            walker.steering = None
            return travelled, info, walker.value - before - (steering.value(point) - steered)
        walker.likelihood, walker.value = steering, steered
        travelled, info = self._move(walker, tuning, rng.random() < 0.5, rng, clock)
        value = likelihood.value(point)
        drift = value - before - (walker.value - steered)
        info["acceptance_rate"] *= (chance := acceptance_probability(drift))
        info["leap_acceptance_rate"] *= chance
        if not rng.random() < chance:
            walker.go_to(origin)
            value = before
        walker.likelihood, walker.value = likelihood, value
        return travelled, info, drift

    def _move(
        self,
        walker: Walker,
        tuning: Tuning,
        backwards: bool,
        rng: np.random.Generator,
        clock: Clock,
    ) -> tuple[Outcome, Info]:
        longest = min(step_size(tuning.step, clock.warming_up), LONGEST_STEP)
        # Random steps keep any direction from returning to its start, and get out of stiff corners.
        step = longest * min(1.0, 2.2 * math.sqrt(rng.random()) + 0.05)
        stretch = float(tuning.stretch) if len(walker.guided) else 1.0
        # Spread so widely that directions which the guide has right are not merely mirrored.
        duration = _SHORTEST + 2 * (_DURATION * stretch - _SHORTEST) * rng.random()
        count = min(math.ceil(duration / step), _MOST_STEPS)
        step = min(step, duration / count)
        moves = [None, *self._leaps(tuning, clock.iteration, rng)]
        rates = 0.0
        for move in reversed(moves) if backwards else moves:
            if move is None:
                travelled = walker.trajectory(step, count, rng, stretch)
                continue
            kind, curves, steps = move
            trust = min(1.0, math.exp(tuning.reach[kind]))
            leapt = walker.leap(tuning.reference, curves, steps, tuning.births, rng, trust)
            if clock.warming_up:
                tuner.learn_from_leap(self.target, tuning, kind, len(curves), leapt)
            rates += leapt.acceptance
        return travelled, {
            "acceptance_rate": travelled.acceptance,
            "leap_acceptance_rate": rates / (len(moves) - 1),
            "diverging": not travelled.error < _DIVERGENCE,
            "energy": travelled.energy,
            "energy_error": travelled.error,
            "n_steps": count + 1,
            "step_size": step,
        }

    def _leaps(
        self, tuning: Tuning, iteration: int, rng: np.random.Generator
    ) -> Iterator[tuple[int, Array, Steps]]:
        """Each leap's place in `Tuning.reach`, its curves and its steps.

        The last block's curves move their own hyperparameters, about ``reach`` curves at a time,
        and those that they share. The other blocks take turns.
        """
        blocks, tied, owners = self.target.blocks, self.target.terms.n_tied, self.target.owners
        if (size := max(tied, int(math.exp(tuning.reach[-1])))) < len(owners):
            batches, shuffled = -(-len(owners) // size), rng.permutation(owners.reshape(-1, tied))
            for batch in range(batches):
                block = blocks[-1]._replace(curves=shuffled[batch::batches].flatten())
                yield -1, block.curves, self._steps(block, False, True, rng)
            if len(blocks[-1].shared):
                yield -2, owners, self._steps(blocks[-1], True, False, rng)
        elif len(owners):
            yield -1, owners, self._steps(blocks[-1], True, True, rng)
        if turns := len(blocks) - blocks[-1].own:
            k = iteration % turns
            yield k, blocks[k].curves, self._steps(blocks[k], True, False, rng)

    def _steps(self, block: Block, shared: bool, own: bool, rng: np.random.Generator) -> Steps:
        """A chain of random length: a short one is still accepted where the expansion is poor."""
        terms, count = self.target.terms, len(block.curves)
        # A chain on very few curves costs less than the rest of its leap, so it runs for longer.
        steps = _STEPS_PER_CHOICE * max(1, _CHEAP_CURVES / count / (1 + terms.n_subjects))
        steps *= block.effort * min(1.0, 4 * rng.random() ** 2 + 1e-9)
        return Steps(
            block.shared,
            on_shared=shared * steps * len(block.shared),
            on_scales=own * steps * count * 2 * (terms.n_fixed + terms.n_random),
            # Only a step on an episode costs the same for any number of subjects.
            on_episodes=own * steps * count * terms.n_episodes * (1.2 + terms.n_subjects / 5),
        )
