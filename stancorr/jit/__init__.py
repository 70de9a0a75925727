"""The compiler settings of the numerical kernels. All compiled code goes through here."""

import functools
import gc
import multiprocessing
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

from stancorr.user import is_watching

from .cache import keep_safely


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """``numba.njit``, cached on disk wherever numba finds a folder that it may write to."""
    # Kernels call each other by name, so none needs the wrapper that makes it a value.
    options = {"nogil": True, "no_cfunc_wrapper": True} | options

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            dispatcher: Any = numba.njit(cache=True, **options)(function)
        except RuntimeError:  # "cannot cache function: no locator available"
            _warn_once()
            return numba.njit(**options)(function)
        keep_safely(dispatcher)
        return dispatcher

    return decorate


@functools.cache
def _warn_once() -> None:
    if multiprocessing.parent_process() is None:
        warnings.warn(
            "Neither stancorr's folder nor your home can be written to, so its kernels are "
            "compiled anew in every run. Set NUMBA_CACHE_DIR to a folder of your own to keep them.",
            stacklevel=3,
        )


class _Notice(event.Listener):
    """Say once why a first run is slow to start. numba reports only what it found no cache for."""

    given = False

    def on_start(self, compilation: event.Event) -> None:
        ours = (compilation.data["dispatcher"].__module__ or "").startswith("stancorr.")
        if ours and not self.given and multiprocessing.parent_process() is None and is_watching():
            from tqdm import tqdm

            self.given = True
            tqdm.write("Compiling stancorr's kernels. Later runs reuse them.", file=sys.stderr)

    def on_end(self, compilation: event.Event) -> None:
        pass


class _Pause(event.Listener):
    """Hold back the garbage collector, which would walk the compiler's objects over and over."""

    depth, was_enabled = 0, False

    def on_start(self, compilation: event.Event) -> None:
        if not self.depth:
            self.was_enabled = gc.isenabled()
            gc.disable()
        self.depth += 1

    def on_end(self, compilation: event.Event) -> None:
        self.depth -= 1
        if not self.depth and self.was_enabled:
            gc.enable()


event.register("numba:compile", _Notice())
event.register("numba:compile", _Pause())

# Reordering lets loops vectorise. NaN and infinity keep their meaning, because they are how a
# failed trajectory is recognised.
_FAST: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
kernel = compiled(**_FAST)
# For what allocates nothing. It counts no references to arrays, and compiles much sooner.
light = compiled(**_FAST, _nrt=False)
# The same, for what only kernels call. Were it not inlined, the run that compiles it would call
# another copy of it than later runs do, and round differently.
inner = compiled(**_FAST, no_cpython_wrapper=True, _nrt=False, forceinline=True)
