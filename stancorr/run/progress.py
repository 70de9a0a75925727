"""The user's side of a long run: its progress, and Ctrl-C."""

import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from stancorr.user import is_watching

# A log gets a line after this long, and then each time that the run has lasted a quarter longer.
_LOG_SECONDS, _MOST_LOG_SECONDS = 10.0, 300.0


class Member(NamedTuple):
    """One of several runs in threads.

    Only the main thread sees Ctrl-C, and sets ``stop``. It also issues the ``warnings`` left
    here, so that they point at the user's line and not into a thread pool.
    """

    name: str
    stop: threading.Event
    warnings: list[Warning]


batch_member: ContextVar[Member | None] = ContextVar("batch_member", default=None)
_deferring: ContextVar[threading.Event | None] = ContextVar("deferring", default=None)


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Turn a first Ctrl-C into an event, to be acted on between segments. A second one raises."""
    member = batch_member.get()
    stop = member.stop if member else _deferring.get() or threading.Event()
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield stop
        return

    def request_stop(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        stop.set()

    signal.signal(signal.SIGINT, request_stop)
    outer = _deferring.set(stop)
    try:
        yield stop
    finally:
        _deferring.reset(outer)
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def showing(progress: bool | None, total: int, done: int) -> Iterator[Callable[[int], object]]:
    """A function to call with the iterations done: it moves a bar, or else writes to a log.

    Left to itself, progress shows only in a terminal or a notebook.
    """
    member = batch_member.get()
    label = member.name if member else "Sampling"
    if not (is_watching() if progress is None else progress):
        yield lambda _: None
    elif not is_watching():
        yield _Log(label, total)
    else:
        from tqdm import tqdm

        with tqdm(total=total, initial=done, desc=label, smoothing=0.1, dynamic_ncols=True) as bar:
            yield lambda now: bar.update(now - bar.n)


class _Log:
    """The time left follows from the pace since the last line."""

    def __init__(self, label: str, total: int) -> None:
        self._label, self._total, self._began = label, total, time.monotonic()
        self._last: tuple[float, int] | None = None

    def __call__(self, done: int) -> None:
        now = time.monotonic()
        # The first segment may have compiled the kernels, so its pace says nothing.
        then, before = self._last = self._last or (now, done)
        wait = min(max(_LOG_SECONDS, (then - self._began) / 4), _MOST_LOG_SECONDS)
        line = f"{self._label}: {done}/{self._total} iterations in {duration(now - self._began)}"
        if done == self._total:
            print(line, file=sys.stderr, flush=True)
        elif now - then >= wait:
            left = (self._total - done) * (now - then) / (done - before)
            print(f"{line}, about {duration(left)} left", file=sys.stderr, flush=True)
            self._last = now, done


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
