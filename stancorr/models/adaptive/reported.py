"""The rows of the design at which a study's curves are reported, and their labels."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stancorr.design import Design
from stancorr.design.cells import wide_design
from stancorr.types import Array

from .recorder import Rows

_SLOPE_STEP = 0.01  # in sds of the covariate
_UNIT_VALUES_PER_DRAW = 15_000  # about 250 MB of subjects' curves at the default length
_MOST_TURNS = 9  # With more, a subject has too few draws to show convergence, however good.


class Reported(NamedTuple):
    """``cells`` and ``units`` hold the labels of the population's rows and of the subjects'."""

    design: Array
    rows: Rows
    cells: pd.DataFrame
    units: pd.DataFrame

    def coords(self) -> dict[str, Any]:
        tables = {"cell": self.cells, "unit": self.units}
        return {
            f"{dim}_{name}": (dim, np.array(table[name].tolist()))
            for dim, table in tables.items()
            for name in table
        }


def choose_rows(design: Design, replicates: Array, values_each: int) -> Reported:
    """``values_each`` is the size of one row's correlations."""
    cells = pd.DataFrame(list(product(*design.factors.values())), columns=list(design.factors))
    frames = [cells]
    for name, (mean, sd) in design.numbers.items():
        for side in (-0.5, 0.5):
            frames.append(cells.copy())
            frames[-1][name] = mean + side * _SLOPE_STEP * sd
    fixed = np.vstack([design.rows(frame)[0] for frame in frames])
    random, subject = np.zeros((len(fixed), design.random.shape[1])), np.full(len(fixed), -1)
    steps = _SLOPE_STEP * np.array([sd for _, sd in design.numbers.values()])
    units, turns = pd.DataFrame(), np.zeros((1, 0), dtype=int)
    if design.group is not None:
        # A subject's own curves are those at the mean of its covariates.
        first = np.unique(replicates, return_index=True)[1]
        average = (replicates == np.arange(len(first))[:, None]) / np.bincount(replicates)[:, None]
        units = design.variables.iloc[first][list(dict.fromkeys([design.group, *design.factors]))]
        turns = len(fixed) + _turns(design.group_index[first], values_each)
        fixed, random = np.r_[fixed, average @ design.fixed], np.r_[random, average @ design.random]
        subject = np.r_[subject, design.group_index[first]]
    wide = wide_design(fixed, random, subject, len(design.group_levels))
    return Reported(wide, Rows(len(cells), steps, turns), cells, units)


def subjects_draws(recorded: Array, turn: Array, rows: Rows) -> Array:
    """Put the turns together again: (chain, fewer draws, unit, time, pair)."""
    turns = rows.turns - rows.population
    chains, draws = recorded.shape[0], recorded.shape[1] // len(turns)
    result = np.empty((chains, draws, turns.max() + 1, *recorded.shape[3:]), recorded.dtype)
    for number, units in enumerate(turns):
        result[:, :, units] = recorded[:, np.flatnonzero(turn[0] == number)[:draws]]
    return result


def _turns(subject: Array, values_each: int) -> Array:
    """Share out whole subjects, and pad the shorter turns by repeating their rows."""
    wanted = -(-len(subject) * values_each // _UNIT_VALUES_PER_DRAW)
    # An odd number, so that every second or fourth draw still gives each its turn.
    count = min(wanted | 1, (min(_MOST_TURNS, subject.max() + 1) - 1) | 1)
    turns = [np.flatnonzero(subject % count == number) for number in range(count)]
    return np.array([np.resize(units, max(map(len, turns))) for units in turns])
