"""The fit of a model with ``rank=``, which stores its parameters and computes pairs on demand."""

import json
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from stancorr.geometry.low_rank import pair_index
from stancorr.quantities import Label, Quantity, named
from stancorr.types import Array

from .curve_fit import CurveFit
from .curves import Curves, diagnose
from .dynamic_fit import DynamicFit
from .low_rank_pairs import Inverse, Steady
from .mixing import Mixing
from .pairs import all_pairs
from .patterns import Patterns
from .study_fit import StudyFit
from .summaries import THINNING, require_memory

# These change when patterns swap, flip or rotate, which leaves every correlation as it was.
_UNIDENTIFIED = ("steady", "loading", "curve", "amplitude", "length_scale", "effect_amplitude")
# Convergence is judged at this many evenly spaced steps, and on at least this many pairs.
_JUDGED_STEPS, _JUDGED_PAIRS = 10, 120


class _LowRank(CurveFit):
    """What a single series and a study share."""

    def patterns(self, *, prob: float = 0.95) -> Patterns:
        """The spatial patterns of change: their loadings, curves and strengths, and a plot."""
        loading, (times, rows) = self._variable("loading"), self._grid()
        labels = [(str(number),) for number in loading["pattern"].values]
        curves = [
            Curves.stored(curve, times, labels, rows=rows, tags=tags)
            for curve, tags in zip(self._cell_curves(), self._cells(), strict=True)
        ]
        return Patterns(loading, curves, prob)

    def _grid(self) -> tuple[Array, Array]:
        steps = self.idata["constant_data"].dataset["step_of_time"]
        return steps["time"].values, steps.values

    def _pair_names(self) -> list[Label]:
        return all_pairs(self.channels)

    def _cell_curves(self) -> list[Array]:
        return [self._in_cell("curve", k, self._draws("curve")) for k in range(len(self._cells()))]

    def _holds(self, stored: Quantity) -> bool:
        return stored.name in ("correlation", "mean", "sd")

    def _curves(self, measure: str | None = None, by: str | None = None) -> list[Curves]:
        if by is None and self._quantity(measure).name == "partial_correlation":
            return self._stored(named("partial_correlation"))  # `Inverse` is far quicker.
        return super()._curves(measure, by)

    def _stored(self, stored: Quantity) -> list[Curves]:
        name, (times, rows), cells = stored.variable, self._grid(), self._cells()
        samples = self._draws("curve").shape[:2]
        if name == "mean":
            means, names = self.idata["constant_data"].dataset["mean"].values, self.channels
            means = np.broadcast_to(means, (*samples, len(cells), len(times), len(names)))
            return [
                Curves.stored(means[:, :, k], times, [(each,) for each in names], tags=tags)
                for k, tags in enumerate(cells)
            ]
        if name == "sd":  # Diagnostics for all of them would take far longer than for the chosen.
            return [replace(each, known_mixing=None, cost=1.0) for each in super()._stored(stored)]
        steady = Steady(self._draws("steady"), self._draws("loading"))
        read = (steady if name == "corr" else Inverse(steady)).correlations
        labels = self._pair_names()
        options: dict[str, Any] = {"cost": 1.0, "whole_rows": False, "quantity": stored}
        return [
            Curves.computed(
                partial(read, curve), samples, times, labels, rows, tags=tags, **options
            )
            for curve, tags in zip(self._cell_curves(), cells, strict=True)
        ]

    def _variable(self, name: str) -> xr.DataArray:
        if name in ("corr", "mean") and name not in self.idata["posterior"]:
            method = "correlation(pairs=...)" if name == "corr" else "mean()"
            raise ValueError(f"A fit with rank= does not store {name!r}. Use fit.{method}.")
        return super()._variable(name)

    def _judged(self) -> dict[str, Mixing]:
        judged = {
            name: self._mixing(f"judged {name}", self._draws("curve"), partial(self._probe, name))
            for name in ("corr", "sd")
        }
        return judged | self._mixing_in("posterior", but=(*_UNIDENTIFIED, "sd"))

    def _probe(self, name: str, _: Array) -> Mixing:
        """The diagnostics of a part of "corr" or "sd" that touches every channel and pattern."""
        results = []
        for curves, curve in zip(self._curves(name), self._cell_curves(), strict=True):
            curves = replace(curves, rows=_telling_steps(curve))
            if name == "corr":
                curves = curves.pick(_telling_pairs(self._draws("loading")))
            results.append(curves.summarise(diagnose))
        return Mixing(*np.concatenate(results, axis=1))

    def _causes(self) -> list[str]:
        return []


class LowRankFit(_LowRank, DynamicFit):
    """A `DynamicFit` whose correlations change along a few spatial patterns."""

    def predict(self, times: Any, *, seed: int | None) -> "LowRankFit":
        """The posterior at other times within the fitted ones, as a fit without data.

        The model's curves are constant around each step of their grid, so nothing is drawn.
        """
        times, fitted = np.unique(self._as_times(times)), self.times
        if times[0] < fitted[0] or times[-1] > fitted[-1]:
            raise ValueError(
                f"A fit with rank= predicts only within its times, {fitted[0]} to {fitted[-1]}."
            )
        groups = self.idata.to_dict()
        constant = groups["/constant_data"]
        grid, wanted = constant["step_time"].values, self._elapsed(times)
        steps = np.searchsorted((grid[1:] + grid[:-1]) / 2 - grid[0], wanted)
        places = np.searchsorted(fitted, times)
        steps = np.where(fitted[places] == times, self._grid()[1][places], steps)
        mean = [np.interp(wanted, self._elapsed(fitted), y) for y in constant["mean"].values.T]
        constant = constant.drop_dims("time").assign_coords(time=times)
        constant["step_of_time"] = ("time", steps)
        constant["mean"] = (("time", "channel"), np.transpose(mean))
        kept = {name: groups[name] for name in ("/", "/posterior", "/sample_stats")}
        return LowRankFit(xr.DataTree.from_dict(kept | {"/constant_data": constant}))

    def _in_full(self, posterior: xr.Dataset) -> xr.Dataset:
        part = LowRankFit(self.idata.copy())
        part.idata["posterior"] = xr.DataTree(posterior)
        cells = {name: part._curves(name)[0] for name in ("corr", "mean", "sd")}
        require_memory(
            2 * sum(each.count * each.shape[0] * each.shape[1] for each in cells.values()),
            f"This needs every pair of the draws that it uses. {THINNING}",
        )
        posterior = posterior.drop_vars("sd")
        for name, curves in cells.items():
            dims = ("chain", "draw", "time", "pair" if name == "corr" else "channel")
            values = np.empty((curves.chains, len(curves.draws), *curves.shape))
            for (times, columns), block in curves.blocks():
                values[:, :, times, columns] = block
            posterior[name] = (dims, values)
        return posterior


class LowRankStudyFit(_LowRank, StudyFit):
    """A `StudyFit` whose correlations change along a few spatial patterns."""


def low_rank_fit(idata: xr.DataTree) -> LowRankFit | LowRankStudyFit:
    """The fit that a tree of the kind "low_rank" stands for."""
    study = "formula" in json.loads(idata.attrs["settings"])
    return LowRankStudyFit(idata) if study else LowRankFit(idata)


def _telling_steps(curve: Array) -> Array:
    """Evenly spaced steps, those where a pattern is strongest, and where chains differ most."""
    means = curve.mean(axis=1)
    even = np.linspace(0, curve.shape[2] - 1, _JUDGED_STEPS).round().astype(int)
    apart = means.sum(axis=-1).std(axis=0) / (curve.sum(axis=-1).std(axis=(0, 1)) + 1e-12)
    return np.unique([*even, *abs(means).max(axis=0).argmax(axis=0), apart.argmax()])


def _telling_pairs(loading: Array) -> Array:
    """Pairs in which every channel occurs, and those that each chain's patterns move most."""
    size = loading.shape[-1]
    if size * (size - 1) // 2 <= _JUDGED_PAIRS:
        return np.arange(size * (size - 1) // 2)
    rng = np.random.default_rng(0)
    rings = [rng.permutation(size) for _ in range(-(-_JUDGED_PAIRS // size))]
    leading = np.argsort(-abs(loading.mean(axis=1)), axis=-1)[..., :3].reshape(-1, 3)
    pairs = [pair_index(ring, np.roll(ring, 1)) for ring in (*rings, *leading)]
    return np.unique(np.concatenate(pairs))
