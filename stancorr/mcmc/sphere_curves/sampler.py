"""The default sampler for curves on spheres: which moves make an iteration, and with what settings.

The moves themselves take fixed settings and change none. What they report goes to `warm_up`.
"""

import numpy as np

from stancorr.mcmc.scan import Clock, Info, State, Transition
from stancorr.types import Array

from . import warm_up
from .approximation.guide import Guide, Guides, SeriesTarget
from .approximation.laplace import Laplace, draw_start
from .hyper_moves import Carrier
from .row_moves import RowGuide, move_rows
from .trajectories import series_hmc
from .tuning import Tuning

_LEAP = 2.5  # the width of a move in the rows' length scale, to reach tails that warm-up missed
_HANDOVER = 0.7  # how far below its own log length scale the second guide takes trajectories
_SECOND_SHARE = 0.5  # of iterations, that add the second guide's hyperparameter moves


class CurveSampler:
    """``no_change`` is the reference of a second guide, if one is needed. It shares the tuning."""

    def __init__(
        self, target: SeriesTarget, laplace: Laplace, kind: type[Guide], no_change: Array | None
    ) -> None:
        self.target, self._laplace, self._no_change = target, laplace, no_change
        self._main, self._second = Guides(target, kind), Guides(target)

    @property
    def transitions(self) -> list[Transition]:
        return [self.trajectory, self.transport, self.refit, self.second_transport, self.rows]

    def start(self, rng: np.random.Generator) -> State:
        tuning = warm_up.start(self.target, self._laplace)
        state = draw_start(self._guide(tuning), self._laplace.covariance, rng)
        return state._replace(tuning=vars(tuning))

    def trajectory(
        self, state: State, rng: np.random.Generator, clock: Clock
    ) -> tuple[State, Info]:
        """Move all curves and extra parameters."""
        tuning, length = Tuning.of(state), self.target.hyper.start + self.target.factor.length
        # A trajectory keeps the length scale, so choosing its guide by that is exact.
        if self._no_change is None or state.position[length] < self._no_change[length] - _HANDOVER:
            guide = self._guide(tuning)
        else:
            guide = self._second(self._no_change, tuning.spread)
        step = tuning.step(clock.warming_up)
        state, outcome = series_hmc(guide, state, rng, step, tuning.duration)
        if clock.warming_up:
            warm_up.adapt_trajectory(tuning, outcome)
        return state, outcome.info

    def transport(self, state: State, rng: np.random.Generator, clock: Clock) -> tuple[State, Info]:
        """One move of all hyperparameters, and more for slow blocks."""
        return self._transport(self._guide(Tuning.of(state)), state, rng, clock)

    def second_transport(
        self, state: State, rng: np.random.Generator, clock: Clock
    ) -> tuple[State, Info]:
        if self._no_change is not None and not clock.warming_up and rng.random() < _SECOND_SHARE:
            guide = self._second(self._no_change, Tuning.of(state).spread)
            state, _ = self._transport(guide, state, rng, clock)
        return state, {}

    def rows(self, state: State, rng: np.random.Generator, clock: Clock) -> tuple[State, Info]:
        """Move the rows' own hyperparameters, if they have any."""
        tuning = Tuning.of(state)
        if not isinstance(guide := self._guide(tuning), RowGuide):
            return state, {}
        state, acceptance = move_rows(guide, state, rng, tuning.stride(-1, clock.warming_up))
        if clock.warming_up:
            warm_up.adapt_stride(tuning, -1, acceptance)
        return state, {"row_acceptance_rate": acceptance}

    def refit(self, state: State, rng: np.random.Generator, clock: Clock) -> tuple[State, Info]:
        if clock.warming_up:
            tuning = Tuning.of(state)
            warm_up.add_to_window(tuning, self._guide(tuning), state, clock)
        return state, {}

    def _guide(self, tuning: Tuning) -> Guide:
        return self._main(tuning.reference, tuning.spread)

    def _transport(
        self, guide: Guide, state: State, rng: np.random.Generator, clock: Clock
    ) -> tuple[State, Info]:
        tuning, total = Tuning.of(state), 0.0
        carrier = Carrier(guide, state, tuning.proposal, rng)
        for kind, count in enumerate(tuning.moves.tolist()):
            chosen = slice(kind - 1, None, len(self.target.blocks)) if kind else slice(None)
            for _ in range(count):
                acceptance = carrier.move(chosen, tuning.stride(kind, clock.warming_up))
                if clock.warming_up:
                    warm_up.adapt_stride(tuning, kind, acceptance)
                total += acceptance
        for _ in range(guide.leaps):
            carrier.move(self._leaping, 1.0, _LEAP)
        return carrier.state, {"hyper_acceptance_rate": total / int(tuning.moves.sum())}

    @property
    def _leaping(self) -> slice:
        place = self.target.sampled.tolist().index(self.target.factor.length)
        return slice(place, place + 1)
