"""The fit of a model with ``rank=``, which stores its parameters and computes pairs on demand."""

import copy
import json
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from stancorr.geometry.low_rank import pair_index, variances
from stancorr.quantities import UNBOUNDED, Label, Quantity
from stancorr.spacing import spaced
from stancorr.types import Array

from .curve_fit import CurveFit
from .curves import Curves, average, combine, diagnose
from .dynamic_fit import DynamicFit
from .low_rank_pairs import Inverse, Parameters
from .mixing import Mixing
from .pairs import all_pairs
from .patterns import Patterns
from .study_fit import StudyFit
from .summaries import draw_spans, require_memory

# These change when patterns swap, flip or rotate, which leaves every correlation as it was.
_UNIDENTIFIED = [*Parameters._fields, *(f"slope_{name}" for name in Parameters._fields)]
_UNIDENTIFIED += ["amplitude", "length_scale", "effect_amplitude"]
_UNIDENTIFIED += ["subject_amplitude", "subject_length"]
# Convergence is judged at this many evenly spaced steps, and on at least this many pairs.
_JUDGED_STEPS, _JUDGED_PAIRS = 10, 120


class _LowRank(CurveFit):
    """What a single series and a study share."""

    def patterns(self, *, prob: float = 0.95) -> Patterns:
        """The spatial patterns of change: their loadings, curves and strengths, and a plot."""
        loading, (times, rows) = self._variable("loading"), self._grid()
        loading = loading.mean("cell") if "cell" in loading.dims else loading
        labels = [(str(number),) for number in loading["pattern"].values]
        curves = [
            Curves.stored(self._parameters(k).curve, times, labels, rows=rows, tags=tags)
            for k, tags in enumerate(self._cells())
        ]
        return Patterns(loading, curves, prob)

    def _grid(self) -> tuple[Array, Array]:
        steps = self.idata["constant_data"].dataset["step_of_time"]
        return steps["time"].values, steps.values

    def _pair_names(self) -> list[Label]:
        return all_pairs(self.channels)

    def _parameters(self, cell: int) -> Parameters:
        parts = (self._variable(name) for name in Parameters._fields)
        return Parameters(*(x.isel(cell=cell, missing_dims="ignore").values for x in parts))

    def _holds(self, stored: Quantity) -> bool:
        return stored.name in ("correlation", "mean", "sd")

    def _curves(self, measure: str | None = None, by: str | None = None) -> list[Curves]:
        if (quantity := self._quantity(measure)).name == "partial_correlation":
            # `Inverse` is far quicker.
            return self._stored(quantity) if by is None else self._of_units(by, quantity)
        return super()._curves(measure, by)

    def _stored(self, stored: Quantity) -> list[Curves]:
        name, times, cells = stored.variable, self.times, self._cells()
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
        averaged = self.settings.get("group") is not None
        return [
            self._pairs(stored, self._parameters(k), averaged, tags) for k, tags in enumerate(cells)
        ]

    def _pairs(self, stored: Quantity, parameters: Parameters, averaged: bool, tags: Any) -> Curves:
        reader = parameters if stored.variable == "corr" else Inverse(parameters, averaged)
        (times, rows), labels = self._grid(), self._pair_names()
        options: dict[str, Any] = {
            "cost": 1.0,
            "whole_rows": False,
            "quantity": stored,
            "tags": tags,
        }
        samples = parameters.curve.shape[:2]
        return Curves.computed(reader.correlations, samples, times, labels, rows, **options)

    def _variable(self, name: str) -> xr.DataArray:
        if name in ("corr", "mean") and name not in self.idata["posterior"]:
            method = "correlation(pairs=...)" if name == "corr" else "mean()"
            raise ValueError(f"A fit with rank= does not store {name!r}. Use fit.{method}.")
        return super()._variable(name)

    def _judged(self) -> dict[str, Mixing]:
        def mixing(parts: list[Curves], _: Array) -> Mixing:
            return Mixing(*np.concatenate([each.summarise(diagnose) for each in parts], axis=1))

        curve = self._draws("curve")
        judged = {
            name: self._mixing(f"judged {name}", curve, partial(mixing, parts))
            for name, parts in self._telling().items()
        }
        return judged | self._mixing_in("posterior", but=(*_UNIDENTIFIED, "sd"))

    def _telling(self) -> dict[str, list[Curves]]:
        """Parts of what the fit reports that touch every channel and pattern."""
        found: dict[str, list[Curves]] = {"corr": [], "sd": []}
        pairs = _telling_pairs(self._parameters(0).loading)
        for k, (corr, sd) in enumerate(zip(self._curves("corr"), self._curves("sd"), strict=True)):
            rows = _telling_steps(self._parameters(k).curve)
            found["corr"].append(replace(corr, rows=rows).pick(pairs))
            found["sd"].append(replace(sd, rows=rows))
        return found

    def _compared(self) -> xr.Dataset:
        """Correlations and sds at places that no draw chose, and not the patterns."""
        found = super()._compared().drop_vars([*_UNIDENTIFIED, "sd"], errors="ignore")
        times, pairs = (
            spaced(len(self.times), _JUDGED_STEPS),
            _telling_pairs(np.zeros((0, 1, len(self.channels)))),
        )
        for name, dim, columns in (("corr", "pair", pairs), ("sd", "channel", slice(None))):
            values = np.stack([x.read(slice(None), times, columns) for x in self._curves(name)], 2)
            labels = {"time": self.times[times], f"{dim}_compared": found[dim].values[columns]}
            found[name] = xr.DataArray(values, labels, ("chain", "draw", "cell", *labels))
        return found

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
            posterior = posterior.drop_dims(["step", "covariate"], errors="ignore").assign(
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
            loadings = loading[where].reshape(len(own), -1, *loading.shape[-2:])
            log_sd = np.log(spread) - np.log(variances(loadings, own)) / 2
            common = log_sd.mean(axis=-1, keepdims=True)
            curves = np.concatenate([own, common, log_sd - common], axis=-1)
            scales = None
            if self.idata["posterior"].sizes.get("process") in (rank, rank + 1, rank + 2):
                amplitude, length = (self._draws(x)[where] for x in ("amplitude", "length_scale"))
                kind = np.minimum(np.arange(curves.shape[-1]), amplitude.shape[1] - 1)
                moves = (kind == np.arange(len(kind))) | (amplitude.shape[1] == rank + 2)
                scales = amplitude[:, kind] * moves, length[:, kind] / np.ptp(grid)
            own, common, log_sd = np.split(
                continued(curves.mT, plan, 1.5, rng, scales).mT, [rank, rank + 1], -1
            )
            spread = np.exp(common + log_sd) * np.sqrt(variances(loadings, own))
            for whole, part in zip(found, (own, spread), strict=True):
                whole[where][..., len(grid) :, :] = part if whole.ndim == 5 else part[:, 0]
        return dict(zip(("curve", "sd"), found, strict=True))

    def _causes(self) -> list[str]:
        return []


class LowRankFit(_LowRank, DynamicFit):
    """A `DynamicFit` whose correlations change along a few spatial patterns."""


class LowRankStudyFit(_LowRank, StudyFit):
    """A `StudyFit` whose correlations change along a few spatial patterns."""

    _shift: tuple[str, float] | None = None  # of a covariate from its mean

    def _parameters(self, cell: int) -> Parameters:
        parts, posterior = super()._parameters(cell)._asdict(), self.idata["posterior"].dataset
        for name in parts:
            if self._shift and f"slope_{name}" in posterior:
                rate = posterior[f"slope_{name}"].sel(covariate=self._shift[0])
                parts[name] = (
                    parts[name]
                    + self._shift[1] * rate.isel(cell=cell, missing_dims="ignore").values
                )
        return Parameters(**parts)

    def _covariates(self) -> list[str]:
        posterior = self.idata["posterior"].dataset
        return posterior["covariate"].values.tolist() if "slope_curve" in posterior else []

    def _slope(self, covariate: str, measure: str | None = None) -> Curves:
        quantity = self._quantity(measure)
        if covariate not in self._covariates() or {x.variable for x in quantity.stored()} != {
            "corr"
        }:
            return super()._slope(covariate, measure)  # which says why not
        step = 1e-6 / (
            float(abs(self._variable("slope_curve").sel(covariate=covariate)).max()) or 1
        )
        high = copy.copy(self)
        high._shift = covariate, step
        rate = replace(quantity.difference(), range=UNBOUNDED)
        ends = zip(self._curves(measure), high._curves(measure), strict=True)
        return average([combine(lambda a, b: (b - a) / step, pair, quantity=rate) for pair in ends])

    def _has_units(self, quantity: Quantity) -> bool:
        return "units" in self.idata and {x.variable for x in quantity.stored()} == {"corr"}

    def _of_units(self, by: str, stored: Quantity) -> list[Curves]:
        if by != self.settings.get("group") or not self._has_units(stored):
            return super()._of_units(by, stored)  # which says why not
        units = self.idata["units"].dataset
        parts = [units[self._stored_name("units", f"unit_{n}")].values for n in Parameters._fields]
        return [
            self._pairs(stored, Parameters(*(x[:, :, k] for x in parts)), False, tags)
            for k, tags in enumerate(self._tags(units, "unit"))
        ]

    def _telling(self) -> dict[str, list[Curves]]:
        found = super()._telling()
        like = found["corr"][0]
        slopes = [
            replace(self._slope(x), rows=like.rows).pick(like.columns) for x in self._covariates()
        ]
        return found | ({"slope": slopes} if slopes else {})


def low_rank_fit(idata: xr.DataTree) -> LowRankFit | LowRankStudyFit:
    """The fit that a tree of the kind "low_rank" stands for."""
    study = "formula" in json.loads(idata.attrs["settings"])
    return LowRankStudyFit(idata) if study else LowRankFit(idata)


def _telling_steps(curve: Array) -> Array:
    """Evenly spaced steps, those where a pattern is strongest, and where chains differ most."""
    means = curve.mean(axis=1)
    apart = means.sum(axis=-1).std(axis=0) / (curve.sum(axis=-1).std(axis=(0, 1)) + 1e-12)
    return np.unique(
        [
            *spaced(curve.shape[2], _JUDGED_STEPS),
            *abs(means).max(axis=0).argmax(axis=0),
            apart.argmax(),
        ]
    )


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
