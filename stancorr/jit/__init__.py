"""The compiler settings of the numerical kernels. All compiled code goes through here."""

import functools
import multiprocessing
import sys
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.dispatcher import Dispatcher

from stancorr.user import is_watching

_OWN_FILES = set(Path(__file__).parent.glob("*.py"))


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
        # numba would keep a kernel whose callee, in another file, has since been updated.
        files = _sources(function.__globals__) | _OWN_FILES
        dispatcher._cache._cache_file._source_stamp = sorted(map(_stamp, files))
        return dispatcher

    return decorate


def _sources(module: dict[str, Any]) -> set[Path]:
    """A module's file, and those of the kernels that it imports, directly or not."""
    known = (x.py_func.__globals__ for x in list(module.values()) if isinstance(x, Dispatcher))
    others = {other["__file__"]: other for other in known if other is not module}
    return {Path(module["__file__"])}.union(*map(_sources, others.values()))


@functools.cache
def _stamp(file: Path) -> int:
    return zlib.crc32(file.read_bytes())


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


event.register("numba:compile", _Notice())

# Reordering lets loops vectorise. NaN and infinity keep their meaning, because they are how a
# failed trajectory is recognised.
_FAST: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
kernel = compiled(**_FAST)
# For what allocates nothing. It counts no references to arrays, and compiles much sooner.
light = compiled(**_FAST, _nrt=False)
# The same, for what only kernels call.
inner = compiled(**_FAST, no_cpython_wrapper=True, _nrt=False)
