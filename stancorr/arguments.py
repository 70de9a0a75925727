"""Checks of the arguments that many functions share."""

import operator
import secrets
from collections.abc import Sequence
from numbers import Real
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


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, but is {value!r}.")


def given_weight(weight: object) -> float | None:
    """The number that a model's ``weight`` argument stands for, or None if it is "auto"."""
    if isinstance(weight, str) and weight == "auto":
        return None
    if weight is None or weight is False:
        return 1.0
    if isinstance(weight, Real) and weight is not True and 0 < float(weight) <= 1:
        return float(weight)
    raise ValueError(
        f"weight must be 'auto', None (no weight) or a number in (0, 1], but is {weight!r}."
    )
