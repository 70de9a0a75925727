"""A small adaptive sampler that worker processes can import, and ways to disturb a run."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from stancorr.engine.driver import run_chains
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


def run(job=None, **options):
    defaults = {"seed": 1, "chains": 3, "tune": 40, "draws": 160, "cores": 1, "progress": False}
    return run_chains(job or ToyJob(), **defaults | options)


def assert_same_run(first, second):
    np.testing.assert_equal(first.draws, second.draws)
    np.testing.assert_equal(first.stats, second.stats)


@contextmanager
def dask_client():
    """Two worker processes on loopback, with no dashboard."""
    import pytest

    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


def wait_for(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)


def has_grown(path, size):
    return lambda: path.exists() and path.stat().st_size > size


def start_python(code, **options):
    """Run ``code`` in a new interpreter that can import the test modules."""
    environment = os.environ | {"PYTHONPATH": os.path.dirname(__file__)}
    return subprocess.Popen([sys.executable, "-c", code], env=environment, **options)


@contextmanager
def losing_a_worker(client, condition):
    """Kill a worker that is running a segment, once ``condition`` holds."""
    pids = client.run(os.getpid)

    def kill():
        wait_for(condition)
        busy = []
        wait_for(
            lambda: busy.extend(w for w, tasks in client.processing().items() if tasks) or busy
        )
        os.kill(pids[busy[0]], signal.SIGKILL)
        return pids[busy[0]]

    with ThreadPoolExecutor(1) as thread:
        victim = thread.submit(kill)
        yield
    client.wait_for_workers(2)
    assert victim.result() not in client.run(os.getpid).values()
