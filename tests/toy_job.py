"""A small adaptive sampler of a standard normal, importable by worker processes."""

import os
import signal
import time
from dataclasses import dataclass

import numpy as np

from stancorr.engine.scan import Scan, State


@dataclass(frozen=True)
class ToyJob:
    size: int = 3
    pause: float = 0.0
    signal_at: tuple[int, int, int] | None = None  # iteration, process id, signal
    fail_at: int | None = None

    @property
    def fingerprint(self):
        return repr(self)

    def build(self):
        # Reused on purpose: the driver must copy what it keeps, and threads must not share it.
        scratch = np.empty(self.size)
        pending = [self.signal_at] if self.signal_at else []

        def start(rng):
            position = rng.normal(size=self.size)
            return State(position, -position @ position / 2, {"log_step": np.zeros(1)})

        def walk(state, rng, clock):
            step = np.exp(state.tuning["log_step"][0])
            scratch[:] = state.position + step * rng.normal(size=self.size)
            if self.pause:
                time.sleep(self.pause)
            log_density = -scratch @ scratch / 2
            accept = np.exp(min(0.0, log_density - state.log_density))
            if clock.warming_up:
                state.tuning["log_step"] += 0.1 * (accept - 0.3)
            if rng.random(dtype=np.float32) < accept:  # leaves half a word in the generator
                state.position[:] = scratch
                state = state._replace(log_density=log_density)
            info = {"acceptance_rate": accept, "n_steps": 2, "diverging": clock.iteration % 50 == 7}
            return state, info

        def report(state, rng, clock):
            if clock.iteration == self.fail_at:
                raise ArithmeticError("the toy broke")
            if pending and clock.iteration == pending[0][0]:
                _, process, number = pending.pop()
                os.kill(process or os.getpid(), signal.Signals(number))
            rare = {"rare": 1.0} if clock.iteration % 40 == 0 else {}
            return state, {"n_steps": 3, "diverging": False, **rare}

        def record(state, rng):
            return {"x": state.position, "count": rng.integers(10)}

        return Scan(start, [walk, report], record)
