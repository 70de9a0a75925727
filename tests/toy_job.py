"""A small adaptive sampler that worker processes can import, and ways to disturb a run."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from stancorr.mcmc.scan import Scan, State
from stancorr.run.checkpoint import Checkpoint
from stancorr.run.driver import run_chains
from stancorr.run.options import Sampling
from stancorr.run.workers import local_pool, run_segment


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


@dataclass(frozen=True)
class InWorkers:
    """The toy, which in workers may "wait", "fail" or "die", or anywhere "sign" its draws."""

    action: str
    parent: int
    gate: str = ""  # a file to wait for

    @property
    def fingerprint(self):
        return repr(self)

    def build(self):
        action = self.action if os.getpid() != self.parent else None
        while action == "wait" and not os.path.exists(self.gate):
            time.sleep(0.01)
        scan = ToyJob(pause=1e-3).build()

        def record(state, rng):
            if action == "fail":
                raise ArithmeticError("the toy broke")
            if action == "die":
                kill()
            return scan.record(state, rng) | ({"process": os.getpid()} if signed else {})

        signed = self.action == "sign"
        return scan._replace(record=record)


def run(job=None, **options):
    defaults = {"seed": 1, "chains": 3, "tune": 40, "draws": 160, "cores": 1, "progress": False}
    return run_chains(job or ToyJob(), Sampling(**defaults | options))


def assert_same_run(first, second):
    np.testing.assert_equal(first.draws, second.draws)
    np.testing.assert_equal(first.stats, second.stats)


def run_python(code):
    """Run ``code`` in a new interpreter and process group, with this module's names."""
    return subprocess.run(
        [sys.executable, "-c", f"from toy_job import *\n{code}"],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        start_new_session=True,
        capture_output=True,
        text=True,
        timeout=600,
    )


def when_checkpointed(action, *, chains, iteration):
    """Call ``action`` once the checkpoint has that many chains at ``iteration`` or beyond.

    A run that stops itself is stopped midway however loaded the machine is.
    """
    append, reached = Checkpoint.append, set()

    def append_and_act(self, segment):
        append(self, segment)
        if segment.chain.iteration >= iteration:
            reached.add(segment.chain.number)
        if len(reached) == chains:
            Checkpoint.append = append
            action()

    Checkpoint.append = append_and_act
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.


def kill():
    os.kill(os.getpid(), signal.SIGKILL)


def ctrl_c():
    """A terminal signals every process of the group."""
    os.killpg(os.getpid(), signal.SIGINT)


def _own_id():
    """A worker has to import this module to run this."""
    time.sleep(0.05)
    return os.getpid()


def started_workers(count):
    """The process ids of the local pool, once every worker is ready."""
    pool, found = local_pool(count), set()
    while len(found) < count:
        tasks = [pool.submit(_own_id) for _ in range(count)]
        found |= {task.result() for task in tasks}
    return found


def run_segment_or_die(marker, fingerprint, pickled_job, chain, limits):
    """The first worker to sample a segment with draws is killed before it hands that in."""
    segment = run_segment(fingerprint, pickled_job, chain, limits)
    if segment.draws:
        with suppress(FileExistsError):
            os.symlink(str(os.getpid()), marker)
            kill()
    return segment
