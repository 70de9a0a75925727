"""The columns that a formula names, as factors and numbers."""

from __future__ import annotations

from collections.abc import Iterable
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stancorr.inputs.recording import Recording, label, listing
from stancorr.types import Array

if TYPE_CHECKING:
    import pandas as pd


class Factor(NamedTuple):
    """K levels, coded by K − 1 columns C with C'C = I and CC' = I − 1/K.

    Independent effects of one size on the columns then treat all the levels alike.
    """

    name: str
    levels: tuple[str, ...]

    def values(self, column: Iterable[Any]) -> Array:
        return np.array([label(value) for value in column], dtype=object)

    def positions(self, column: Iterable[Any]) -> Array:
        place = {level: index for index, level in enumerate(self.levels)}
        try:
            return np.array([place[value] for value in self.values(column)], dtype=np.int64)
        except KeyError as error:
            raise ValueError(
                f"{self.name!r} has no level {error}; its levels are {listing(self.levels)}"
            ) from None

    def code(self, column: Iterable[Any]) -> Array:
        from scipy.linalg import helmert

        return helmert(len(self.levels)).T[self.positions(column)]

    @property
    def columns(self) -> list[str]:
        return [f"{self.name}[{index}]" for index in range(1, len(self.levels))]


class Number(NamedTuple):
    """A covariate, coded with mean 0 and sd 1 over the trials."""

    name: str
    mean: float
    sd: float

    def values(self, column: Iterable[Any]) -> Array:
        try:
            values = np.array(list(column), dtype=float)
        except (TypeError, ValueError):
            values = np.array([np.nan])
        if not np.isfinite(values).all():
            raise ValueError(f"{self.name!r} takes finite numbers, not {listing(list(column))}")
        return values

    def code(self, column: Iterable[Any]) -> Array:
        return ((self.values(column) - self.mean) / self.sd)[:, np.newaxis]

    @property
    def columns(self) -> list[str]:
        return [self.name]


def trial_table(recording: Recording) -> pd.DataFrame:
    """The metadata, with the recording's conditions as the column ``condition``."""
    import pandas as pd

    table = recording.metadata
    table = pd.DataFrame(index=range(len(recording.y))) if table is None else table
    if recording.conditions is None:
        return table
    if "condition" in table and table["condition"].dtype == "category":
        return table  # It holds the same labels, and their order.
    return table.assign(condition=recording.conditions)


def describe(
    table: pd.DataFrame, name: str, known: list[str], *, as_factor: bool
) -> Factor | Number:
    """Text, categories and booleans are factors, with levels in order of first appearance."""
    from pandas.api import types

    if name not in table:
        raise ValueError(_unknown(name, known))
    column = table[name].infer_objects()
    _check_present(column, name)
    if column.dtype == "category":
        column = column.cat.remove_unused_categories().cat.categories
    elif not as_factor and types.is_any_real_numeric_dtype(column):
        values = column.to_numpy(dtype=float)
        if np.ptp(values) <= 8 * np.spacing(np.abs(values).max()):
            raise ValueError(
                f"{name!r} is {values[0]:g} in every trial, so it has no effect to estimate; "
                "leave it out of the formula"
            )
        return Number(name, float(values.mean()), float(values.std()))
    elif not as_factor and column.dtype.kind in "Mmc":
        raise ValueError(
            f"{name!r} holds {column.dtype} values; turn them into plain numbers, or wrap the "
            "name in C(...) to make each value a level"
        )
    levels = tuple(dict.fromkeys(map(label, column)))
    if len(levels) < 2:
        raise ValueError(
            f"{name!r} is {levels[0]!r} in every trial, so there is nothing to compare; leave it "
            "out of the formula"
        )
    return Factor(name, levels)


def describe_regressor(x: Array, seen: Array, name: str, as_factor: bool) -> tuple[Number, Array]:
    """A regressor's scale over the ``seen`` samples, and its values, filled with trial means."""
    if as_factor:
        raise ValueError(
            f"{name!r} is a regressor, so it is a number and no factor; give each level but one a "
            "regressor of zeros and ones"
        )
    if (unknown := np.argwhere(np.isnan(x) & seen)).size:
        raise ValueError(
            f"regressor {name!r} is missing at {len(unknown)} sample(s) that have data, the first "
            f"being sample {unknown[0, 1]} of trial {unknown[0, 0]}. Fill it in, or mark the data "
            "there with NaN"
        )
    values = x[seen]
    if not values.size or np.ptp(values) <= 8 * np.spacing(np.abs(values).max()):
        raise ValueError(
            f"regressor {name!r} is the same at every sample, so it has no effect to estimate; "
            "leave it out of the formula"
        )
    means = np.where(seen, x, 0).sum(axis=1) / np.maximum(seen.sum(axis=1), 1)
    filled = np.where(seen, x, means[:, np.newaxis])
    return Number(name, float(values.mean()), float(values.std())), filled


def _check_present(column: pd.Series, name: str) -> None:
    blank = [
        (isinstance(value, str) and value.strip().casefold() in ("", "n/a"))
        or (isinstance(value, float) and np.isinf(value))
        for value in column
    ]
    missing = np.flatnonzero(column.isna().to_numpy() | np.array(blank))
    if missing.size:
        raise ValueError(
            f"{name!r} is missing or infinite in {missing.size} trial(s), the first being trial "
            f"{missing[0]}. Fill it in, leave those trials out with recording.select(trials=...), "
            "or leave it out of the formula"
        )


def _unknown(name: str, known: list[str]) -> str:
    message = f"the formula names {name!r}, but the recording has no such column"
    if name == "time":
        return f"{message}. Every term is already a curve over time, so leave 'time' out"
    if not known:
        return f"{message}: give it Recording(..., conditions=labels, metadata=frame)"
    folded = {other.casefold(): other for other in known}
    close = get_close_matches(name.casefold(), folded, 1)
    guess = f". Did you mean {folded[close[0]]!r}?" if close else ""
    return f"{message}; it has {listing(known, 40)}{guess}"
