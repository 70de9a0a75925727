"""The compiler settings of the numerical kernels. All compiled code goes through here."""

import functools
import multiprocessing
import warnings
from collections.abc import Callable
from typing import Any

import numba


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """``numba.njit``, cached on disk wherever numba finds a folder that it may write to."""
    # Kernels call each other by name, so none needs the wrapper that makes it a value.
    options = {"nogil": True, "no_cfunc_wrapper": True} | options

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # "cannot cache function: no locator available"
            _warn_once()
            return numba.njit(**options)(function)

    return decorate


@functools.cache
def _warn_once() -> None:
    if multiprocessing.parent_process() is None:
        warnings.warn(
            "Neither stancorr's folder nor your home can be written to, so its kernels are "
            "compiled anew in every run. Set NUMBA_CACHE_DIR to a folder of your own to keep them.",
            stacklevel=3,
        )


# Reordering lets loops vectorise. NaN and infinity keep their meaning, because they are how a
# failed trajectory is recognised.
_FAST: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
kernel = compiled(**_FAST)
# For what only kernels call, and what allocates nothing. It counts no references to arrays, and
# compiles in a fraction of the time.
inner = compiled(**_FAST, no_cpython_wrapper=True, _nrt=False)
