"""The fit of a model with ``rank=``, which stores its parameters and computes pairs on demand."""

import json
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from stancorr.geometry.low_rank import pair_index, variances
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
from .summaries import draw_spans, require_memory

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

    def _predicted(
        self, groups: dict[str, xr.Dataset], times: Array, rng: np.random.Generator
    ) -> dict[str, xr.Dataset]:
        """The curves are constant around each step of their grid. A time beyond it gets a step."""
        from .prediction import interpolate

        (posterior, constant), fitted = groups.values(), self.times
        grid, wanted = constant["step_time"].values, self._elapsed(times)
        steps = np.searchsorted((grid[1:] + grid[:-1]) / 2 - grid[0], wanted)
        places = np.searchsorted(fitted, times).clip(max=len(fitted) - 1)
        steps = np.where(fitted[places] == times, self._grid()[1][places], steps)
        mean = (
            constant["mean"].dims,
            interpolate(constant["mean"].values, self._elapsed(fitted), wanted),
        )
        if (beyond := (times < fitted[0]) | (times > fitted[-1])).any():
            steps[beyond] = len(grid) + np.arange(beyond.sum())
            added = self._continued(wanted[beyond] / np.ptp(grid), rng)
            posterior = posterior.drop_dims("step").assign(
                {name: (posterior[name].dims, values) for name, values in added.items()}
            )
            grid = np.r_[grid, grid[0] + wanted[beyond]]
        constant = constant.drop_dims(["time", "step"]).assign_coords(time=times)
        constant = constant.assign(
            step_of_time=("time", steps), step_time=("step", grid), mean=mean
        )
        return {"posterior": posterior, "constant_data": constant}

    def _continued(self, times: Array, rng: np.random.Generator) -> dict[str, Array]:
        """``curve`` and ``sd`` with more steps at ``times``. The fitted ones span 0 to 1."""
        from stancorr.gp.conditioning import plan_extension

        from .prediction import continued

        curve, sd, loading = (self._draws(name) for name in ("curve", "sd", "loading"))
        grid, rank = self.idata["constant_data"].dataset["step_time"].values, curve.shape[-1]
        require_memory(sd.size * (len(grid) + len(times)) // len(grid), "Predict at fewer times.")
        plan = plan_extension((grid - grid[0]) / np.ptp(grid), times, nearest=True)
        found = [np.concatenate([x, x.take([0] * len(times), -2)], -2) for x in (curve, sd)]
        for where in draw_spans(curve.shape[:2], 8 * found[1][0, 0].size):
            own, spread = (x[where].reshape(len(x[where]), -1, *x.shape[-2:]) for x in (curve, sd))
            log_sd = np.log(spread) - np.log(variances(loading[where][:, None], own)) / 2
            common = log_sd.mean(axis=-1, keepdims=True)
            curves = np.concatenate([own, common, log_sd - common], axis=-1)
            scales = None
            if self.idata["posterior"].sizes.get("process") in (rank, rank + 2):
                amplitude, length = (self._draws(x)[where] for x in ("amplitude", "length_scale"))
                kind = np.minimum(np.arange(curves.shape[-1]), amplitude.shape[1] - 1)
                moves = (np.arange(len(kind)) < rank) | (amplitude.shape[1] > rank)
                scales = amplitude[:, kind] * moves, length[:, kind] / np.ptp(grid)
            own, common, log_sd = np.split(
                continued(curves.mT, plan, 1.5, rng, scales).mT, [rank, rank + 1], -1
            )
            spread = np.exp(common + log_sd) * np.sqrt(variances(loading[where][:, None], own))
            for whole, part in zip(found, (own, spread), strict=True):
                whole[where][..., len(grid) :, :] = part if whole.ndim == 5 else part[:, 0]
        return dict(zip(("curve", "sd"), found, strict=True))

    def _causes(self) -> list[str]:
        return []


class LowRankFit(_LowRank, DynamicFit):
    """A `DynamicFit` whose correlations change along a few spatial patterns."""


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
