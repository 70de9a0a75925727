"""Check the bands on a user's own data: random halves of one condition should not differ."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from stancorr.arguments import checked_seed, whole_number
from stancorr.inputs.reading import as_recording
from stancorr.inputs.recording import Recording, listing
from stancorr.models.dynamic import DynamicModel
from stancorr.results.comparison import compare
from stancorr.results.diagnostics import ConvergenceWarning
from stancorr.results.dynamic_fit import DynamicFit
from stancorr.run.batch import sample_many

_LIMITS = {"cells": 0.10, "pairs": 0.15}


@dataclass(frozen=True, eq=False, repr=False)
class SplitHalf:
    """The result of `split_half`. Print it for the verdict.

    Attributes
    ----------
    table
        A row for each split: the shares of ``cells`` and ``pairs`` flagged, both fits' likelihood
        weights, the worst ``r_hat`` and ``ess_bulk`` of their correlations, and whether both
        ``converged``.
    halves
        Shape (split, 2, trials): the indices of the trials in each half.
    seed
        Repeats the check.
    """

    table: pd.DataFrame
    halves: np.ndarray
    seed: int

    @property
    def cells(self) -> float:
        """The mean share of (time, pair) cells whose pointwise 95% band excludes zero."""
        return float(self.table["cells"].mean())

    @property
    def pairs(self) -> float:
        """The mean share of pairs whose simultaneous 95% band excludes zero at some time."""
        return float(self.table["pairs"].mean())

    @property
    def passed(self) -> bool:
        """Whether at most 10% of cells and 15% of pairs were flagged. Exact bands give 5%."""
        return self.cells <= _LIMITS["cells"] and self.pairs <= _LIMITS["pairs"]

    def __repr__(self) -> str:
        splits, _, trials = self.halves.shape
        lines = [
            f"Split-half check {'passed' if self.passed else 'FAILED'}: {splits} random "
            f"split{'s' * (splits != 1)} into two groups of {trials} trials"
        ]
        close = splits == 1
        for name, bands in (("cells", "pointwise"), ("pairs", "simultaneous")):
            share, error = self.table[name].mean(), self.table[name].sem()
            close |= abs(share - _LIMITS[name]) < 2 * error
            found = f"{share:.1%}" + (f" ± {error:.1%}" if splits > 1 else "")
            lines.append(
                f"{name} flagged by {bands} 95% bands: {found} (limit {_LIMITS[name]:.0%})"
            )
        weight = np.median(self.table[["weight_a", "weight_b"]])
        lines.append(f"median likelihood weight: {weight:.3g}")
        if close:
            lines.append("The verdict is within chance of a limit. More splits would settle it.")
        if not self.passed:
            lines.append(
                "The bands are too narrow for these data. Remove trials with artefacts, filter out "
                'slow drift, or try likelihood="student-t" or a smaller weight.'
            )
        if complaint := _unconverged(self.table):
            lines.append(complaint)
        return "\n  ".join(lines)


def split_half(
    y: Any,
    times: Any = None,
    channels: Sequence[str] | None = None,
    *,
    seed: int | None = None,
    splits: int = 10,
    trials: int | None = None,
    model: Callable[[Recording], DynamicModel] = DynamicModel,
    chains: int = 2,
    tune: int = 300,
    draws: int | None = None,
    cores: int | None = None,
    progress: bool | None = None,
    executor: Any = None,
    judge: Literal["auto", "stan"] = "auto",
) -> SplitHalf:
    """Split one condition's trials at random, fit both halves, and count the false differences.

    Parameters
    ----------
    y, times, channels
        The trials of one condition, as for `DynamicModel`, filtered as for the real analysis.
    seed
        Fixes the splits and the fits. More splits with the same seed extend the same table.
    splits
        How many random splits to average over. Each costs two fits.
    trials
        Trials in each half; by default half of them.
    model
        Builds the model for one half, as in
        ``lambda half: sc.DynamicModel(half, likelihood="student-t")``.
    chains, tune, draws, cores, progress, executor, judge
        As in `DynamicModel.sample`. After Ctrl-C the result holds the finished splits.
    """
    recording = as_recording(y, times, channels)
    splits, seed = whole_number("splits", splits, 1), checked_seed(seed)
    size = _half_size(recording, trials)
    if not callable(model):
        raise TypeError(
            "model must be a function that builds a model from one half, like "
            f"lambda half: sc.DynamicModel(half, band=2), not a {type(model).__name__}."
        )

    rng = np.random.default_rng(seed)
    halves = np.sort(
        [rng.permutation(len(recording.y))[: 2 * size].reshape(2, size) for _ in range(splits)]
    )
    rows: list[dict[str, Any]] = []
    for number, split in enumerate(halves, 1):
        try:
            models = {
                f"split {number}{side}": _build(model, recording, half)
                for side, half in zip("ab", split, strict=True)
            }
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                fits = sample_many(
                    models,
                    seed=seed,
                    chains=chains,
                    tune=tune,
                    draws=draws,
                    cores=cores,
                    progress=progress,
                    executor=executor,
                    judge=judge,
                )
            if len(fits) < 2 or any(fit.interrupted for fit in fits.values()):
                raise KeyboardInterrupt
            rows.append(_score(*fits.values()))
        except KeyboardInterrupt:
            if not rows:
                raise
            warnings.warn(f"Interrupted after {len(rows)} of {splits} splits.", stacklevel=2)
            break

    table = pd.DataFrame(rows).rename_axis("split")
    if complaint := _unconverged(table):
        warnings.warn(complaint, ConvergenceWarning, stacklevel=2)
    return SplitHalf(table, halves[: len(rows)], seed)


def _half_size(recording: Recording, trials: int | None) -> int:
    names = [] if recording.conditions is None else np.unique(recording.conditions).tolist()
    if len(names) > 1:
        raise ValueError(
            f"split_half takes one condition, but the data have {listing(names)}. "
            f"Pass recording.select(condition={names[0]!r})."
        )
    available = len(recording.y)
    if available < 2:
        raise ValueError(
            "split_half divides trials, but the data are a single series. If it is steady, cut "
            "it into stretches of equal length and pass those as (trials, time, channels)."
        )
    size = available // 2 if trials is None else whole_number("trials", trials, 1)
    if 2 * size > available:
        raise ValueError(
            f"Two groups of {size} need {2 * size} trials, but the data have {available}. "
            f"Use trials={available // 2} or fewer."
        )
    return size


def _build(
    model: Callable[[Recording], DynamicModel], recording: Recording, half: np.ndarray
) -> DynamicModel:
    try:
        return model(recording.select(trials=half))
    except ValueError as error:
        error.add_note(f"Raised for the half that holds trials {half.tolist()}.")
        raise


def _score(first: DynamicFit, second: DynamicFit) -> dict[str, Any]:
    result = compare(first, second)
    cells = result.difference()
    worst = pd.DataFrame([first._worst(), second._worst()])
    return {
        "cells": ((cells["lower"] > 0) | (cells["upper"] < 0)).mean(),
        "pairs": result.ranked()["clear"].mean(),
        "weight_a": first.settings["weight"],
        "weight_b": second.settings["weight"],
        "r_hat": worst["r_hat"].max(),
        "ess_bulk": worst["ess_bulk"].min(),
        "converged": first.converged and second.converged,
    }


def _unconverged(table: pd.DataFrame) -> str:
    if table["converged"].all():
        return ""
    return (
        f"In {(~table['converged']).sum()} of {len(table)} splits a fit has not converged (for the "
        f"correlations, R-hat reaches {table['r_hat'].max():.3f} and bulk ESS falls to "
        f"{table['ess_bulk'].min():.0f}). That tends to add false differences. Raise draws."
    )
