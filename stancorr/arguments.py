"""Checks of the arguments that many functions share."""

import operator
import secrets
from typing import Any

import numpy as np


def whole_number(name: str, value: Any, least: int) -> int:
    """``value`` as an int, or an error that names the argument."""
    message = f"{name} must be a whole number of at least {least}, not {value!r}."
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(message)
    if value < least:
        raise ValueError(message)
    return operator.index(value)


def checked_seed(seed: int | None, *, resumable: bool = False) -> int:
    """The user's seed, or a fresh one in place of None."""
    if seed is not None:
        return whole_number("seed", seed, 0)
    if resumable:
        raise ValueError("A checkpoint needs a fixed seed to resume with. Pass seed=1, say.")
    return secrets.randbits(32)
