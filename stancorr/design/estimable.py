"""Refuse designs whose effects the data cannot tell apart."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from stancorr.inputs.recording import listing
from stancorr.types import Array

from .formula import Term, quoted, term_name

if TYPE_CHECKING:
    import pandas as pd

Levels = Mapping[str, tuple[str, ...]]
Columns = Mapping[str, tuple[int, ...]]
TOLERANCE = 1e-7  # Coded columns are of order 1.


def check_levels(
    variables: pd.DataFrame, used: Sequence[str], factors: Levels, group: str | None
) -> None:
    """Each level of a factor needs two independent units, to show how much units vary."""
    if group is not None and group in used:
        raise ValueError(
            f"{group!r} is both a term and the grouping factor, so the two are confounded. Keep "
            f"only (1 | {quoted(group)}), which gives each its own curve"
        )
    units = np.arange(len(variables)) if group is None else variables[group].to_numpy()
    for name, levels in factors.items():
        values = variables[name].to_numpy()
        for level in levels:
            if len(set(units[values == level])) < 2:
                unit = group or "trial"
                advice = "Leave that level out, or merge it with another"
                if _mostly_numbers(levels):
                    advice = f"{name!r} was read as labels; for a slope, convert it to numbers"
                raise ValueError(
                    f"{name} {level!r} is a group of one: it has only one {unit}, so its effect "
                    f"cannot be told from that {unit}'s own. {advice}"
                )


def check_cells(variables: pd.DataFrame, terms: Sequence[Term], factors: Levels) -> None:
    """An interaction needs trials in every combination of its factors' levels."""
    for term in terms:
        names = [name for name in term if name in factors]
        seen = set(variables[names].itertuples(index=False, name=None))
        for cell in product(*(factors[name] for name in names)) if names else ():
            if cell not in seen:
                where = " and ".join(f"{n} {level!r}" for n, level in zip(names, cell, strict=True))
                raise ValueError(
                    f"no trial has {where}, so {term_name(term)!r} is confounded with the other "
                    "terms. Leave the interaction out, or make one factor of the combinations"
                )


def check_terms(fixed: Array, terms: Columns) -> None:
    """Each term must add as many dimensions as it has columns."""
    if fixed.shape[1] >= len(fixed) and terms:
        raise ValueError(
            f"the formula has {fixed.shape[1]} coefficients, which takes more than the "
            f"{len(fixed)} trials that there are; leave some terms out"
        )
    for name, columns in terms.items():
        _, sizes, directions = np.linalg.svd(fixed[:, : columns[-1] + 1], full_matrices=False)
        null = directions[sizes < TOLERANCE * sizes[0]]
        if len(null):
            involved = set(np.flatnonzero(np.abs(null).max(axis=0) > 1e-4).tolist())
            others = [other for other in terms if other != name and involved & {*terms[other]}]
            raise ValueError(
                f"{name!r} is confounded with {listing(others) if others else 'the intercept'}: "
                "one can be worked out from the rest, so their effects cannot be told apart. "
                "Leave one out of the formula"
            )


def check_groups(fixed: Array, terms: Columns, index: Array, group: str) -> None:
    """The terms must leave some differences between the groups unexplained."""
    within = within_groups(fixed, index)
    between = fixed.shape[1] - np.linalg.matrix_rank(within, TOLERANCE)
    if between > index.max():
        steady = [name for name in terms if np.abs(within[:, terms[name]]).max() < TOLERANCE]
        raise ValueError(
            f"{listing(steady or list(terms))} is confounded with {group!r}: it accounts for "
            f"every difference among the {index.max() + 1} levels of {group!r}. Leave a term out"
        )


def check_slopes(random: Array, slopes: Columns, index: Array, group: str) -> None:
    """A group can have its own slope only for what varies within it."""
    within = within_groups(random, index)
    for name, columns in slopes.items():
        if np.abs(within[:, columns]).max() < TOLERANCE:
            raise ValueError(
                f"{name!r} never varies within a {group}, so a slope for each {group} is "
                f"confounded with its own curve. Take {name!r} out of (... | {quoted(group)})"
            )


def within_groups(matrix: Array, index: Array) -> Array:
    """The rows of a matrix, less the mean row of their group."""
    sums = np.zeros((index.max() + 1, matrix.shape[1]))
    np.add.at(sums, index, matrix)
    return matrix - (sums / np.bincount(index)[:, np.newaxis])[index]


def _mostly_numbers(levels: Sequence[str]) -> bool:
    numbers = sum(level.lstrip("-").replace(".", "", 1).isdigit() for level in levels)
    return numbers > max(2, len(levels) / 2)
