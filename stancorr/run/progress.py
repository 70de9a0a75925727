"""The user's side of a long run: the progress bar and Ctrl-C."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from stancorr.user import is_watching


class Member(NamedTuple):
    """One of several runs in threads.

    Only the main thread sees Ctrl-C, and sets ``stop``. It also issues the ``warnings`` left
    here, so that they point at the user's line and not into a thread pool.
    """

    name: str
    stop: threading.Event
    warnings: list[Warning]


batch_member: ContextVar[Member | None] = ContextVar("batch_member", default=None)


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Turn a first Ctrl-C into an event, to be acted on between segments. A second one raises."""
    member = batch_member.get()
    stop = member.stop if member else threading.Event()
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield stop
        return

    def request_stop(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        stop.set()

    signal.signal(signal.SIGINT, request_stop)
    try:
        yield stop
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def progress_bar(progress: bool | None, total: int, done: int) -> Iterator[Any]:
    """A tqdm bar, or None. Left to itself, it shows in a terminal or a notebook."""
    if progress is None:
        progress = is_watching()
    if not progress:
        yield None
        return
    from tqdm import tqdm

    member = batch_member.get()
    label = member.name if member else "Sampling"
    with tqdm(total=total, initial=done, desc=label, smoothing=0.1, dynamic_ncols=True) as bar:
        yield bar
