"""The fit of a study: the population's curves, each subject's, contrasts and slopes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from stancorr.inputs.recording import label, listing

from .comparison import Comparison
from .curve_fit import CurveFit, variable_name
from .curves import Curves, average
from .pairs import Sets, choose, partial_correlations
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

    def correlation(
        self,
        *,
        by: str | None = None,
        channels: Sequence[str] | None = None,
        pairs: Sequence[tuple[str, str]] | None = None,
        sets: Sets | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """The table of correlations: the factors, time, a, b, mean, lower, upper, ess_bulk, r_hat.

        ``by``, the formula's grouping factor such as "subject", gives each subject's own curves
        in place of the population's. See `Fit.correlation` for the other arguments.
        """
        return self._table(self._by("corr", by, channels, pairs, sets), prob)

    def partial_correlation(
        self,
        *,
        by: str | None = None,
        channels: Sequence[str] | None = None,
        pairs: Sequence[tuple[str, str]] | None = None,
        sets: Sets | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Like `correlation`, with all the other fitted channels held fixed."""
        return self._table(self._by("partial", by, channels, pairs, sets), prob)

    def contrast(
        self,
        factor: str,
        a: Any,
        b: Any,
        *,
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
        for curves in self._chosen("partial" if partial else "corr", channels, pairs, sets):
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
            partial=partial,
            where=where,
            averaged=[other for other in self.factors if other != factor and other not in held],
        )

    def slope(
        self,
        covariate: str,
        *,
        channels: Sequence[str] | None = None,
        pairs: Sequence[tuple[str, str]] | None = None,
        sets: Sets | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """The change in correlation for one unit of a covariate: time, a, b, mean, lower, upper."""
        curves = choose(self._slope(covariate), self.channels, channels, pairs, sets)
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

    def plot(
        self,
        quantity: str = "correlation",
        *,
        channels: Sequence[str] | None = None,
        pairs: Sequence[tuple[str, str]] | None = None,
        sets: Sets | None = None,
        prob: float = 0.95,
        subjects: bool = True,
    ) -> "Figure":
        """The population's curves with credible bands, a colour for each combination of levels.

        Each subject's correlations are drawn faintly behind them, unless ``subjects`` is False.
        The other arguments are those of `DynamicFit.plot`.
        """
        from stancorr.report import fit_plots

        name = variable_name(quantity)
        cells, behind = self._chosen(name, channels, pairs, sets), []
        if subjects and name in ("corr", "partial") and "units" in self.idata:
            behind = self._by(name, self.settings["group"], channels, pairs, sets)
        crowded = channels is None and pairs is None and sets is None
        return fit_plots.curves(cells, name, prob, shortlist=crowded, behind=behind)

    def plot_slope(
        self,
        covariate: str,
        *,
        channels: Sequence[str] | None = None,
        pairs: Sequence[tuple[str, str]] | None = None,
        sets: Sets | None = None,
        prob: float = 0.95,
    ) -> "Figure":
        """`slope` as a figure, with a panel for each pair."""
        from stancorr.report import fit_plots

        curves = choose(self._slope(covariate), self.channels, channels, pairs, sets)
        crowded = channels is None and pairs is None and sets is None
        return fit_plots.slopes(curves, covariate, prob, shortlist=crowded)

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

    def _slope(self, covariate: str) -> Curves:
        known = self._covariates()
        if covariate not in known:
            hint = " It is a factor: use fit.contrast." * (covariate in self.factors)
            raise ValueError(
                f"The formula has no numeric covariate {covariate!r}.{hint} Its covariates are: "
                f"{listing(known)}."
            )
        draws = self._variable("slope").isel(covariate=known.index(covariate)).values
        return Curves.stored(draws, self.times, self._pair_names())

    def _by(
        self,
        name: str,
        by: str | None,
        channels: Sequence[str] | None,
        pairs: Sequence[tuple[str, str]] | None,
        sets: Sets | None,
    ) -> list[Curves]:
        if by is None:
            return self._chosen(name, channels, pairs, sets)
        group = self.settings.get("group")
        if by in self.factors:
            raise ValueError(f"The table already has a column for the factor {by!r}: drop by=.")
        if group is not None and by != group:
            raise ValueError(f"by must be the formula's grouping factor, {group!r}, not {by!r}.")
        if group is None or "units" not in self.idata:
            raise ValueError(self._no_subjects(f"curves for each {by}", by))
        units, names, labels = self.idata["units"].dataset, self.channels, self._pair_names()
        draws = units[self._stored_name("units", "unit_corr")].values
        result = []
        for k, tags in enumerate(self._tags(units, "unit")):
            curves = Curves.stored(draws[:, :, k], self.times, labels)
            curves = partial_correlations(curves, names) if name == "partial" else curves
            result.append(replace(choose(curves, names, channels, pairs, sets), tags=tags))
        return result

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
