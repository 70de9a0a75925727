"""The fit of a study: the population's curves, each subject's, contrasts and slopes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from stancorr.inputs.recording import label, listing
from stancorr.quantities import UNBOUNDED, Quantity
from stancorr.types import Array

from . import figures
from .comparison import Comparison
from .curve_fit import CurveFit
from .curves import Curves, average, combine
from .pairs import Sets, choose, evaluate
from .tree import storable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TAKEN = {"time", "a", "b", "channel", "mean", "lower", "upper", "ess_bulk", "r_hat", "chain"}
_TAKEN |= {"draw", "pattern", "process"}


class StudyFit(CurveFit):
    """Posterior draws of a study's curves, for each combination of its factors' levels.

    The population's curves are those of a typical subject, whose own effects are zero, with every
    numeric covariate at its mean. They are not the average of the subjects' curves.

    Tables start with a column for each factor, and matrices with a dimension. A factor that is
    named like one of their own, such as "time" or "mean", gets a trailing underscore there.
    """

    @property
    def factors(self) -> dict[str, list[Any]]:
        """The levels of each factor in the formula."""
        return dict(self.settings.get("factors") or {})

    def contrast(
        self,
        factor: str,
        a: Any,
        b: Any,
        *,
        measure: str | None = None,
        at: Mapping[str, Any] | None = None,
        channels: Sequence[str] | None = None,
        pairs: Sequence[tuple[str, str]] | None = None,
        sets: Sets | None = None,
        partial: bool = False,
        prob: float = 0.95,
    ) -> Comparison:
        """The population's correlations at level ``a`` of a factor, minus those at level ``b``.

        Parameters
        ----------
        measure
            Which of `measures` to compare. The default is the first.
        at
            Levels of other factors, like ``{"group": "patient"}``. The contrast is averaged with
            equal weights over the levels of those that are not given.
        channels, pairs, sets
            What to compare, as for `correlation`.
        partial
            Compare partial correlations.
        """
        names = (self._level(factor, a), self._level(factor, b))
        if names[0] == names[1]:
            raise ValueError(f"A contrast needs two different levels, but both are {names[0]!r}.")
        if at is not None and not isinstance(at, Mapping):
            raise ValueError(f"at must be like {{'group': 'patient'}}, not {at!r}.")
        held = {other: self._level(other, level) for other, level in (at or {}).items()}
        if factor in held:
            raise ValueError(f"at fixes {factor!r}, which is the factor being contrasted.")
        columns = self._column_names()
        found: dict[str, dict[tuple[str, ...], Curves]] = {name: {} for name in names}
        for curves in self._chosen(
            self._of_pairs(measure, partial=partial).name, channels, pairs, sets
        ):
            levels = {name: label(curves.tags[columns[name]]) for name in self.factors}
            if (own := levels.pop(factor)) in found and held.items() <= levels.items():
                found[own][tuple(levels.values())] = curves
        shared = [rest for rest in found[names[0]] if rest in found[names[1]]]
        if not shared:
            raise ValueError(
                f"{names[0]!r} and {names[1]!r} never occur at the same levels of the other "
                "factors, so their difference cannot be told apart from those factors'."
            )
        first, second = (average([found[name][rest] for rest in shared]) for name in names)
        where = ", ".join(f"{other} = {level}" for other, level in held.items())
        return Comparison(
            (self, self),
            (first, second),
            names,
            prob,
            paired=True,
            where=where,
            averaged=[other for other in self.factors if other != factor and other not in held],
        )

    def slope(
        self,
        covariate: str,
        *,
        measure: str | None = None,
        channels: Sequence[str] | None = None,
        pairs: Sequence[tuple[str, str]] | None = None,
        sets: Sets | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """The change in a measure for one unit of a covariate: (time,) a, b, mean, lower, upper."""
        curves = choose(self._slope(covariate, measure), self.channels, channels, pairs, sets)
        return curves.table(prob, mixing=False)

    def variation(self, *, prob: float = 0.95) -> pd.DataFrame:
        """How much subjects vary: effect, a, b, mean, lower, upper, ess_bulk, r_hat.

        Each row is the sd between subjects of one effect on one pair, in Fisher's z = artanh(r).
        Near zero correlation a step in z is a step in r; at r it is (1 - r²) times as large.
        """
        name = self._stored_name("posterior", "unit_sd")
        if name is None:
            raise ValueError(self._no_subjects("how much subjects vary"))
        return self.summary(name, prob=prob)

    def summary(self, name: str, *, prob: float = 0.95) -> pd.DataFrame:
        table, variable = super().summary(name, prob=prob), self._variable(name)
        if "cell" not in variable.dims:
            return table
        levels = pd.DataFrame(self._cells(), index=variable["cell"].values)
        return pd.concat([levels.loc[table.pop("cell")].reset_index(drop=True), table], axis=1)

    def plot_slope(
        self,
        covariate: str,
        *,
        measure: str | None = None,
        channels: Sequence[str] | None = None,
        pairs: Sequence[tuple[str, str]] | None = None,
        sets: Sets | None = None,
        prob: float = 0.95,
    ) -> "Figure":
        """`slope` as a figure, with a panel for each pair."""
        curves = choose(self._slope(covariate, measure), self.channels, channels, pairs, sets)
        crowded = channels is None and pairs is None and sets is None
        return figures.bands([curves], prob, shortlist=crowded, covariate=covariate)

    def _cells(self) -> list[dict[str, Any]]:
        return self._tags(self.idata["posterior"].dataset, "cell")

    def _tags(self, group: xr.Dataset, dim: str) -> list[dict[str, Any]]:
        """For each cell or unit, its levels under their columns' names."""
        columns = {
            column: group[storable(f"{dim}_{name}")].values.tolist()
            for name, column in self._column_names().items()
            if storable(f"{dim}_{name}") in group.coords
        }
        places = range(group.sizes.get(dim, 1))
        return [{column: levels[k] for column, levels in columns.items()} for k in places]

    def _column_names(self) -> dict[str, str]:
        """What the grouping factor and each other factor are called in tables."""
        names = [name for name in (self.settings.get("group"), *self.factors) if name is not None]
        taken, columns = _TAKEN | set(names), {}
        for name in names:
            column = name
            while name in _TAKEN and column in taken:
                column += "_"
            columns[name] = column
        return columns

    def _level(self, factor: str, level: Any) -> str:
        if factor not in self.factors:
            hint = ""
            if factor in self._covariates():
                hint = f" It is a number: use fit.slope({factor!r})."
            elif factor == self.settings.get("group"):
                hint = f" It is the grouping factor: use fit.correlation(by={factor!r})."
            raise ValueError(
                f"The formula has no factor {factor!r}.{hint} Its factors are: "
                f"{listing(list(self.factors))}."
            )
        levels = [label(each) for each in self.factors[factor]]
        if label(level) not in levels:
            raise ValueError(f"{factor!r} has no level {level!r}. Choose among {listing(levels)}.")
        return label(level)

    def _covariates(self) -> list[str]:
        posterior = self.idata["posterior"].dataset
        return posterior["covariate"].values.tolist() if "slope" in posterior else []

    def _slope(self, covariate: str, measure: str | None = None) -> Curves:
        known = self._covariates()
        if covariate not in known:
            hint = " It is a factor: use fit.contrast." * (covariate in self.factors)
            raise ValueError(
                f"The formula has no numeric covariate {covariate!r}.{hint} Its covariates are: "
                f"{listing(known)}."
            )
        quantity, cells = self._of_pairs(measure), range(len(self._cells()))
        if quantity.over_subjects and self.settings.get("group"):
            raise ValueError(f"The {quantity.title} has no slope. Test it with stancorr.detect.")
        rates = {}
        for stored in quantity.stored():
            name = "slope" if stored.variable == "corr" else f"slope_{stored.variable}"
            rate = self.idata["posterior"].dataset.get(name)
            if rate is None or (quantity.formula and len(cells) > 1 and "cell" not in rate.dims):
                raise ValueError(f"This fit did not keep what slopes of {quantity.title} need.")
            draws = rate.isel(covariate=known.index(covariate)).values
            rates[stored] = [self._in_cell(name, k, draws) for k in cells]
        rate_of = replace(quantity.difference(), range=UNBOUNDED, circular=False)
        # Central differences, over a step that moves no stored value by more than 1e-6.
        step = 1e-6 / (max(abs(x).max() for each in rates.values() for x in each) or 1.0)

        def moved(by: float | None, stored: Quantity) -> list[Curves]:
            pairs = []
            for value, draws in zip(self._stored(stored), rates[stored], strict=True):
                pairs.append(
                    [value, Curves.stored(draws, value.times, value.labels, rows=value.rows)]
                )
            return [pair[1] if by is None else combine(partial(_moved, by), pair) for pair in pairs]

        if quantity.formula is None:
            return average([replace(each, quantity=rate_of) for each in moved(None, quantity)])
        ends = [evaluate(quantity, partial(moved, by), self.channels) for by in (-step, step)]
        rate_between = partial(_rate, quantity, step)
        return average(
            [combine(rate_between, pair, quantity=rate_of) for pair in zip(*ends, strict=True)]
        )

    def _curves(self, measure: str | None = None, by: str | None = None) -> list[Curves]:
        """A mean over subjects weighs them anew in each draw, by the Bayesian bootstrap.

        Its band then allows for who happened to be in the study.
        """
        group = self.settings.get("group")
        if by is not None or group is None or not self._quantity(measure).over_subjects:
            return super()._curves(measure, by)
        units, column = super()._curves(measure, group), self._column_names()[group]
        rng, samples = (
            np.random.default_rng(self.seed),
            (units[0].chains, len(units[0].draws), 1, 1),
        )
        weights = {unit.tags[column]: rng.exponential(size=samples) for unit in units}
        cells = []
        for tags in self._cells():
            if members := [unit for unit in units if tags.items() <= unit.tags.items()]:
                own = np.array([weights[unit.tags[column]] for unit in members])
                reader = partial(_weighted, members, own / own.sum(axis=0))
                cells.append(members[0].derive(reader, members[0].labels, tags=tags))
        return cells

    def _has_units(self, quantity: Quantity) -> bool:
        names = (f"unit_{stored.variable}" for stored in quantity.stored())
        return "units" in self.idata and all(self._stored_name("units", name) for name in names)

    def _of_units(self, by: str, stored: Quantity) -> list[Curves]:
        group = self.settings.get("group")
        if by in self.factors:
            raise ValueError(f"The table already has a column for the factor {by!r}: drop by=.")
        if group is not None and by != group:
            raise ValueError(f"by must be the formula's grouping factor, {group!r}, not {by!r}.")
        if group is None or not self._has_units(stored):
            what = "curves" if stored.of == "pairs" else f"the {stored.title}"
            raise ValueError(self._no_subjects(f"{what} for each {by}", by))
        units, like = self.idata["units"].dataset, self._stored(stored)[0]
        draws = units[self._stored_name("units", f"unit_{stored.variable}")].values
        return [
            Curves.stored(
                self._timed(draws[:, :, k]), like.times, like.labels, rows=like.rows, tags=tags
            )
            for k, tags in enumerate(self._tags(units, "unit"))
        ]

    def _no_subjects(self, wanted: str, group: str = "subject") -> str:
        if self.settings.get("group") is not None:
            return f"This fit did not keep {wanted}."
        return (
            f"The formula {self.settings.get('formula')!r} has no grouping factor, so the fit "
            f"does not hold {wanted}. Add a term such as '+ (1 | {group})'."
        )

    def _stored_name(self, group: str, name: str) -> str | None:
        """A variable gains an underscore if a factor's coordinate has taken its name."""
        stored = self.idata[group].data_vars
        return next((each for each in (name, f"{name}_") if each in stored), None)

    def _judged(self) -> dict[str, Any]:
        return super()._judged() | (self._mixing_in("units") if "units" in self.idata else {})


def _weighted(parts: Sequence[Curves], weights: Array, draws: slice, *where: Array) -> Array:
    terms = zip(parts, weights[:, :, draws], strict=True)
    return np.asarray(sum(part.fetch(draws, *where) * weight for part, weight in terms))


def _moved(step: float, value: Array, rate: Array) -> Array:
    return value + step * rate.astype(float)


def _rate(quantity: Quantity, step: float, low: Array, high: Array) -> Array:
    return np.diff(quantity.gathered(np.array([low, high]), 0), axis=0)[0] / (2 * step)
