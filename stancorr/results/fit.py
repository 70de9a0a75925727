"""A fit: labelled draws in an ArviZ tree, with their diagnostics and tables."""

import json
import math
import os
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from stancorr.geometry.stored_pairs import Pattern
from stancorr.quantities import QUANTITIES, Label, Quantity, named
from stancorr.run.progress import batch_member
from stancorr.types import Array
from stancorr.user import stacklevel

from . import figures
from .curves import Curves, diagnose
from .diagnostics import ConvergenceWarning, complaints, diagnostic_table, divergence_complaint
from .formats import save
from .mixing import MIN_DRAWS, Mixing
from .pairs import Sets, choose, evaluate, fill_matrices, sides
from .summaries import band, is_fixed, require_memory
from .tables import cell_table, pick_channels
from .tree import SAMPLE_DIMS
from .tree import build_tree as build_tree
from .tree import pair_coords as pair_coords

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from stancorr.inputs.recording import Recording

    from .comparison import Comparison

# A table has about eight columns, and is copied twice on its way.
_VALUES_IN_A_ROW = 24


def page() -> Any:
    """The HTML page is built on top of the results. This is the one way up to it."""
    return import_module("stancorr.report.page")


class Fit:
    """Posterior draws and what is needed to repeat them. Everything is held in ``idata``."""

    def __init__(self, idata: xr.DataTree) -> None:
        self.idata = idata
        self._mixing_cache: dict[str, tuple[Array, Mixing]] = {}

    @property
    def settings(self) -> dict[str, Any]:
        """The model's options."""
        return json.loads(self.idata.attrs["settings"])

    @property
    def channels(self) -> tuple[str, ...]:
        return tuple(self._variable("sd")["channel"].values.tolist())

    @property
    def measures(self) -> tuple[str, ...]:
        """The quantities that `table`, `matrix` and the plots can show, the default one first."""
        held = [row.name for row in QUANTITIES if all(map(self._holds, row.stored()))]
        return tuple(sorted(held, key=lambda name: name != self.settings.get("measure")))

    @property
    def seed(self) -> int:
        return int(self.idata.attrs["seed"])

    @property
    def stan_source(self) -> str:
        """The Stan program, with its includes written out."""
        return str(self.idata.attrs["stan_source"])

    @property
    def sampler(self) -> str:
        return str(self.idata.attrs["sampler"])

    @property
    def thin(self) -> int:
        """Iterations for each draw: 1, unless the chains were extended to make them converge."""
        return int(self.idata.attrs.get("thin", 1))

    @property
    def cpu_seconds(self) -> float:
        """Processor time summed over the chains, warm-up included."""
        return float(self.idata.attrs["cpu_seconds"])

    @property
    def wall_seconds(self) -> float:
        return float(self.idata.attrs["wall_seconds"])

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C ended the run before it had all its draws."""
        return bool(self.idata.attrs["interrupted"])

    @property
    def divergences(self) -> int:
        return int(self._diverging().sum())

    @property
    def converged(self) -> bool:
        """Whether every variable meets its limits in `diagnostics`."""
        return bool(self.diagnostics()["converged"].all())

    def diagnostics(self) -> pd.DataFrame:
        """Each variable's largest R-hat and smallest bulk and tail ESS, beside the limits for it.

        Correlations and slopes need R-hat ≤ 1.02, bulk ESS ≥ 400 and tail ESS ≥ 200, as does
        everything in a model that has none. The other variables need 1.05, 100 and 50.
        """
        posterior = self.idata["posterior"]
        mixing = self._judged()
        names = list(mixing)
        unjudged = {name for name in names if np.isnan(mixing[name][0]).all()}
        # A user's generated quantities may well be constant or infinite, but pairs may not.
        pairwise = set(self._pairwise()).intersection(names)
        broken = {name for name in pairwise if np.isnan(mixing[name][0]).any()}
        if posterior.sizes["draw"] < MIN_DRAWS or unjudged == set(names):
            broken = set(names)
        strict = pairwise | {"slope", *(f"slope_{name}" for name in pairwise)}
        strict = set(names) if self.idata.attrs["kind"] == "sphere" else strict
        return diagnostic_table(mixing, strict, broken)

    def warn_if_unconverged(self) -> None:
        """Issue a `ConvergenceWarning` that says what is wrong and what to do, if anything is."""
        lines = self._complaints()
        message, member = "\n  ".join(lines), batch_member.get()
        if lines and member:
            member.warnings.append(ConvergenceWarning(f"{member.name}: {message}"))
        elif lines:
            warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel())

    def _complaints(self) -> list[str]:
        draws, tune = self.idata["posterior"].sizes["draw"], int(self.idata.attrs["tune"])
        try:
            table, stopped = self.diagnostics(), self.idata.attrs.get("stopped")
            failures = complaints(table, draws=draws * self.thin, tune=tune, stopped=stopped)
            lines = ["The fit has not converged.", *failures, *self._causes()] if failures else []
        except KeyboardInterrupt:  # It would take the finished draws with it.
            lines = ["The convergence check was interrupted. Run it with fit.diagnostics()."]
        adjustable = self.idata.attrs["kind"] in ("static", "sphere") or self.sampler != "stancorr"
        lines += divergence_complaint(
            self._diverging(), tune, self.thin, has_target_accept=adjustable
        )
        if self.interrupted:
            lines.insert(0, f"Sampling was interrupted; the fit holds {draws} draws a chain.")
        return lines

    def _pairwise(self) -> list[str]:
        """The stored variables from which every quantity of a pair follows."""
        stored = [row for row in QUANTITIES if row.formula is None and row.of == "pairs"]
        return list(dict.fromkeys(row.variable for row in stored if self._holds(row)))

    def _worst(self) -> pd.Series:
        """The largest ``r_hat`` and least ``ess_bulk`` and ``ess_tail`` of the pairs, if any."""
        table = self.diagnostics()
        table = table.loc[[name for name in self._pairwise() if name in table.index] or table.index]
        return table.agg({"r_hat": "max", "ess_bulk": "min", "ess_tail": "min"})

    def _judged(self) -> dict[str, Mixing]:
        """The ESS and R-hat on which convergence is judged, by variable."""
        return self._mixing_in("posterior")

    def _compared(self) -> xr.Dataset:
        """The draws by which `agreement` compares it with another fit."""
        return self.idata["posterior"].to_dataset()

    def _mixing_in(self, group: str, but: Sequence[str] = ()) -> dict[str, Mixing]:
        return {
            str(name): self._mixing(str(name), variable.values)
            for name, variable in self.idata[group].data_vars.items()
            if name not in but and not is_fixed(variable.values)
        }

    def _causes(self) -> list[str]:
        """Likely reasons for a failure to converge, where the draws suggest any."""
        return []

    def summary(self, name: str, *, prob: float = 0.95) -> pd.DataFrame:
        """A row for each element of a variable: its labels, mean, lower, upper, ess_bulk, r_hat.

        ``lower`` and ``upper`` bound the equal-tailed interval of probability ``prob``.
        """
        interval = band(self._draws(name), prob)
        ess, r_hat, _ = self._mixing(name, self._draws(name))
        columns = {**interval._asdict(), "ess_bulk": ess, "r_hat": r_hat}
        return cell_table(self._variable(name), columns)

    def table(
        self,
        measure: str | None = None,
        *,
        by: str | None = None,
        channels: Sequence[str] | None = None,
        pairs: Sequence[tuple[str, str]] | None = None,
        sets: Sets | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """A study's factors, (time,) a and b or channel, mean, lower, upper, ess_bulk, r_hat.

        Parameters
        ----------
        measure
            One of `measures`. The default is the first.
        by
            A study's grouping factor, such as "subject", for each subject's own values in place
            of the population's.
        channels
            Only these channels, or the pairs among them.
        pairs
            Only these pairs, each either way round, like ``[("C3", "C4")]``.
        sets
            Named lists of channels. The table then holds the mean over the pairs within each set
            and between every two, with the sets' names under ``a`` and ``b``.
        prob
            The probability between ``lower`` and ``upper``.
        """
        return self._table(self._chosen(measure, channels, pairs, sets, by), prob)

    def correlation(
        self,
        *,
        by: str | None = None,
        channels: Sequence[str] | None = None,
        pairs: Sequence[tuple[str, str]] | None = None,
        sets: Sets | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """The `table` of correlations."""
        if self.idata.attrs["kind"] == "sphere" and (by, channels, pairs, sets) == (None,) * 4:
            return self.summary("corr", prob=prob)
        return self._table(self._chosen("correlation", channels, pairs, sets, by), prob)

    def partial_correlation(
        self,
        *,
        by: str | None = None,
        channels: Sequence[str] | None = None,
        pairs: Sequence[tuple[str, str]] | None = None,
        sets: Sets | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Like `correlation`, with all the other fitted channels held fixed, chosen or not.

        Every pair has one, even a pair whose correlation the model fixes at zero.
        """
        return self._table(self._chosen("partial_correlation", channels, pairs, sets, by), prob)

    def matrix(
        self,
        measure: str | None = None,
        *,
        times: Any = None,
        channels: Sequence[str] | None = None,
        draws: bool = False,
    ) -> xr.DataArray:
        """Full matrices (time, a, b): the posterior mean, or with ``draws`` every draw's own.

        ``times`` keeps the fitted times nearest to those given, and ``channels`` those rows and
        columns. Pairs that the model leaves out, by ``band=`` or ``groups=``, are zero.
        """
        quantity, known = self._of_pairs(measure), self.channels
        cells = self._at(self._curves(quantity.name), times)
        places = list(dict.fromkeys(pick_channels(known, channels)))
        names = [known[k] for k in places]
        among, first = set(names), cells[0]
        inside = [k for k, pair in enumerate(first.labels) if among.issuperset(pair)]
        parts = [[each.pick(inside)] if inside else [] for each in cells]
        if isinstance(quantity.diagonal, str):
            diagonals = self._at(self._curves(quantity.diagonal), times)
            parts = [[*part, own.pick(places)] for part, own in zip(parts, diagonals, strict=True)]
        levels = {key: list(dict.fromkeys(each.tags[key] for each in cells)) for key in first.tags}
        samples = {dim: self.idata["posterior"][dim].values for dim in SAMPLE_DIMS if draws}
        axes: dict[str, Any] = {**samples, **levels}
        axes |= {"time": [0] if first.times is None else first.times}
        axes |= {"a": names, "b": names}
        shape = [len(values) for values in axes.values()]
        require_memory(math.prod(shape), "Choose some times= or channels=, or thin the draws.")
        result = np.full(shape, np.nan)
        for curves, part in zip(cells, parts, strict=True):
            cell = [levels[key].index(level) for key, level in curves.tags.items()]
            place: Any = (*[slice(None)] * len(samples), *cell)
            fill_matrices(result[place], quantity, part, names)
        labelled = xr.DataArray(result, axes, list(axes), name=quantity.variable)
        return labelled.squeeze("time", drop=True) if first.times is None else labelled

    def correlation_matrix(
        self, *, times: Any = None, channels: Sequence[str] | None = None, draws: bool = False
    ) -> xr.DataArray:
        """The `matrix` of correlations."""
        return self.matrix("correlation", times=times, channels=channels, draws=draws)

    def partial_correlation_matrix(
        self, *, times: Any = None, channels: Sequence[str] | None = None, draws: bool = False
    ) -> xr.DataArray:
        """The `matrix` of partial correlations, with ones on the diagonal."""
        return self.matrix("partial_correlation", times=times, channels=channels, draws=draws)

    def covariance_matrix(
        self, *, times: Any = None, channels: Sequence[str] | None = None, draws: bool = False
    ) -> xr.DataArray:
        """The `matrix` of covariances."""
        return self.matrix("covariance", times=times, channels=channels, draws=draws)

    def plot_matrices(
        self,
        times: Any = None,
        quantity: str | None = None,
        *,
        channels: Sequence[str] | None = None,
    ) -> "Figure":
        """The posterior mean matrix at the fitted times nearest to ``times``, side by side."""
        return self._glance(times, quantity, channels, None, matrices=True, networks=False)

    def plot_network(
        self,
        times: Any = None,
        quantity: str | None = None,
        *,
        channels: Sequence[str] | None = None,
        prob: float = 0.95,
        info: Any = None,
        scalp: bool | None = None,
    ) -> "Figure":
        """Like `plot_matrices`, with a line for each pair whose interval excludes zero.

        At most the 60 largest are drawn. A measure with a direction has arrows from the leader.

        Parameters
        ----------
        info
            An ``mne.Info`` with the channels' positions. Without it, the names of the 10-05
            system, such as C3 and POz, are placed where they belong.
        scalp
            Whether the channels lie on a scalp, or else on a circle. By default it is a scalp if
            MNE is installed and knows the positions of all, and there are at least eight.
        """
        kinds = {"matrices": False, "networks": True, "info": info, "on_scalp": scalp}
        return self._glance(times, quantity, channels, prob, **kinds)

    def _glance(
        self, times: Any, measure: str | None, channels: Any, prob: float | None, **kinds: Any
    ) -> "Figure":
        cells = self._at(self._chosen(self._of_pairs(measure).name, channels), times)
        names = [self.channels[k] for k in dict.fromkeys(pick_channels(self.channels, channels))]
        return figures.glance(cells, names, self._grid()[0], prob, **kinds)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a netCDF file that `stancorr.load` and ArviZ open, whole or not at all."""
        save(self.idata, path, overwrite=overwrite)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        recording: "Recording | None" = None,
        detection: Any = None,
        contrasts: "Sequence[Comparison] | None" = None,
        measure: str | None = None,
        title: str | None = None,
        notes: Sequence[str] = (),
        overwrite: bool = False,
    ) -> None:
        """Write one HTML file, which needs no other, to share with those who lack the data.

        It gives the data's shape, the model, findings in plain sentences, figures, convergence,
        and a methods paragraph with the citation. It holds no draws and no raw data.

        Parameters
        ----------
        recording
            What was fitted, to describe its conditions and metadata too.
        detection
            The result of `stancorr.detect` on that recording.
        contrasts
            Results of `stancorr.compare` or `StudyFit.contrast`. By default a study shows those
            between the levels of each of its factors.
        measure
            Which of `measures` to report. The default is the first.
        notes
            Warnings or remarks to show beside the convergence check, as plain text.
        """
        page().write_report(
            path,
            {"": self},
            recording=recording,
            detection=detection,
            contrasts=contrasts,
            measure=measure,
            title=title,
            notes=notes,
            overwrite=overwrite,
        )

    def _repr_html_(self) -> str:
        return page().fit_html(self)

    def __repr__(self) -> str:
        sizes = dict(self.idata["posterior"].sizes)
        chains, draws = sizes.pop("chain"), sizes.pop("draw")
        notes = ["converged" if self.converged else "NOT converged"]
        notes += [f"{self.divergences} divergences"] * (self.divergences > 0)
        notes += ["interrupted"] * self.interrupted
        notes += [f"extended to {draws * self.thin} iterations a chain"] * (self.thin > 1)
        if not self.settings.get("audit", {}).get("passed", True):
            notes.append("a shortcut FAILED Stan's audit, so Stan judged every iteration")
        table = self.diagnostics()[["r_hat", "ess_bulk", "ess_tail", "converged"]].rename_axis(None)
        formats: Any = {"r_hat": "{:.3f}".format}
        formats |= dict.fromkeys(("ess_bulk", "ess_tail"), "{:.0f}".format)
        return (
            f"{type(self).__name__}: {chains} chains of {draws} draws from {self.sampler}, "
            f"seed {self.seed}; {', '.join(notes)}\n{table.to_string(formatters=formats)}"
        )

    def _variable(self, name: str) -> xr.DataArray:
        posterior = self.idata["posterior"].dataset
        if name not in posterior.data_vars:
            known = ", ".join(map(str, posterior.data_vars))
            raise ValueError(f"This fit has no variable {name!r}. It has: {known}.")
        return posterior[name]

    def _draws(self, name: str) -> Array:
        return self._variable(name).values

    def _pair_names(self) -> list[Label]:
        a, b = (self.idata["posterior"].dataset[side].values.tolist() for side in "ab")
        return list(zip(a, b, strict=True))

    def _pattern(self) -> Pattern:
        order = self.settings.get("order") or range(len(self.channels))
        return Pattern(*sides(self._pair_names(), self.channels), order)

    def _cells(self) -> list[dict[str, Any]]:
        """The levels of each combination of factors. Only a study has any."""
        return [{}]

    def _holds(self, stored: Quantity) -> bool:
        """Whether `_stored` can read it. A user's own variable may merely share its name."""
        if stored.on_request and self.settings.get("measure") != stored.name:
            return False
        variable = self.idata["posterior"].dataset.get(stored.variable)
        return variable is not None and variable.dims[-1] in ("pair", "channel")

    def _quantity(self, measure: str | None) -> Quantity:
        if self.idata.attrs["kind"] == "sphere":
            raise ValueError("A SphereModel has no named channels. Use fit.summary(variable).")
        quantity = named(self.measures[0] if measure is None else measure)
        for stored in quantity.stored():
            if not self._holds(stored):
                known = f"Its measures are {', '.join(self.measures)}. {stored.advice}"
                raise ValueError(f"This fit has no {quantity.title}. {known}".strip())
        if quantity.in_cycles:
            return quantity.in_seconds(sum(self.settings["frequencies"]) / 2)
        return quantity

    def _of_pairs(self, measure: str | None, *, partial: bool = False) -> Quantity:
        quantity = self._quantity(measure)
        if quantity.of == "channels":
            raise ValueError(
                f"The {quantity.name} belongs to single channels, so it has no matrix, contrast or "
                "report."
            )
        if partial and quantity.of != "matrix":
            return self._quantity(f"partial_{quantity.name}")
        return quantity

    def _curves(self, measure: str | None = None, by: str | None = None) -> list[Curves]:
        """A quantity's curves for each cell, or with ``by`` for each subject in each cell."""
        stored = self._stored if by is None else partial(self._of_units, by)
        return evaluate(self._quantity(measure), stored, self.channels)

    def _of_units(self, by: str, stored: Quantity) -> list[Curves]:
        raise ValueError(f"Only a study's fit has curves for each {by}, so leave by unset.")

    def _stored(self, stored: Quantity) -> list[Curves]:
        """A structure that keeps other parameters overrides this, and `_holds`."""
        name, (times, rows) = stored.variable, self._grid()
        variable, single = self._variable(name), [(each,) for each in self.channels]
        labels: Sequence[Label] = single if stored.of == "channels" else self._pair_names()
        return [
            Curves.stored(
                self._in_cell(name, k, variable.values),
                times,
                labels,
                rows=rows,
                tags=tags,
                known_mixing=partial(self._cell_mixing, name, k),
            )
            for k, tags in enumerate(self._cells())
        ]

    def _grid(self) -> tuple[Array | None, Array]:
        """The times, if there are any, and the row of the stored curves that holds at each."""
        return None, np.zeros(1, int)

    def _in_cell(self, name: str, cell: int, values: Array) -> Array:
        """One cell's part (chain, draw, time, column) of an array laid out like a variable.

        What does not vary between cells, or over time, need not have that dimension.
        """
        return self._timed(values[:, :, cell] if "cell" in self._variable(name).dims else values)

    def _timed(self, values: Array) -> Array:
        if values.ndim == 4:
            return values
        length = self._grid()[1].max() + 1
        return np.broadcast_to(values[:, :, None], (*values.shape[:2], length, values.shape[-1]))

    def _cell_mixing(self, name: str, cell: int) -> list[Array]:
        mixing = self._mixing(name, self._draws(name))
        return [self._in_cell(name, cell, part[None, None])[0, 0] for part in mixing]

    def _chosen(
        self,
        measure: str | None,
        channels: Sequence[str] | None = None,
        pairs: Sequence[tuple[str, str]] | None = None,
        sets: Sets | None = None,
        by: str | None = None,
    ) -> list[Curves]:
        cells = self._curves(measure, by)
        return [choose(each, self.channels, channels, pairs, sets) for each in cells]

    def _at(self, cells: list[Curves], times: Any) -> list[Curves]:
        if times is not None:
            raise ValueError(
                "A static or steady fit has one matrix for all times, so leave times unset."
            )
        return cells

    def _table(self, cells: list[Curves], prob: float, *, mixing: bool = True) -> pd.DataFrame:
        rows = sum(math.prod(curves.shape) for curves in cells)
        require_memory(_VALUES_IN_A_ROW * rows, "Choose some pairs= or channels=.")
        return pd.concat([curves.table(prob, mixing=mixing) for curves in cells], ignore_index=True)

    def _mixing(
        self, name: str, draws: Array, measure: Callable[[Array], Any] = diagnose
    ) -> Mixing:
        cached = self._mixing_cache.get(name)
        if cached is None or cached[0] is not draws:  # The user may have thinned ``idata``.
            cached = self._mixing_cache[name] = (draws, measure(draws))
        return cached[1]

    def _diverging(self) -> Array:
        return np.asarray(self.idata["sample_stats"].dataset.get("diverging", False))
