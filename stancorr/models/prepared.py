"""What every prior of a dynamic model starts from, and how its draws become a labelled fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from stancorr.arguments import given_weight
from stancorr.geometry.structure import Structure
from stancorr.inputs.recording import Recording
from stancorr.models.noise.weight import likelihood_weight
from stancorr.models.rhythm import Banded
from stancorr.models.units import Units, restore_units
from stancorr.run.driver import Run
from stancorr.structures.base import Covariance
from stancorr.structures.coherency.covariance import Coherency
from stancorr.structures.pairs.covariance import Pairs
from stancorr.types import Array

if TYPE_CHECKING:
    from stancorr.results.dynamic_fit import DynamicFit

_DIMS = {
    "corr": ["time", "pair"],
    "imag": ["time", "pair"],
    "mean": ["time", "channel"],
    "sd": ["time", "channel"],
    "y": ["trial", "time", "channel"],
    "y_imag": ["trial", "time", "channel"],
    "centre": ["channel"],
    "scale": ["channel"],
}


@dataclass(frozen=True)
class Prepared:
    """A checked recording, with the options that mean the same under every prior.

    ``mean`` is "process" or "given". ``sd`` is one of those, "steady" or "empirical".
    """

    recording: Recording
    structure: Structure
    units: Units
    likelihood: str
    mean: str
    sd: str
    band: int | None
    groups: list[list[str | int]] | None
    backend: str
    banded: Banded | None = None

    @property
    def covariance(self) -> Covariance:
        """What the adaptive prior's curves make of the channels."""
        if self.banded and self.banded.imag is not None:
            return Coherency(self.structure, sd=self.sd == "process", centred=self.banded.centred)
        return Pairs(self.structure, mean=self.mean == "process", sd=self.sd == "process")

    @property
    def observed(self) -> dict[str, Array]:
        imag = self.banded.imag if self.banded else None
        return {"y": self.recording.y} | ({} if imag is None else {"y_imag": imag})

    def completed(self, standard: Array, scale: Array) -> Array:
        """Standardised data, with their imaginary part if they have one."""
        imag = self.observed.get("y_imag")
        return standard if imag is None else standard + 1j * imag / scale

    def with_band(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """A fit's settings, with those of its band if it has one."""
        return {**settings, **(self.banded.settings(settings["methods"]) if self.banded else {})}

    @property
    def standard(self) -> Array:
        """The data on the model's scale, (trial, time, channel), in the user's channel order."""
        units = self.units
        return self.completed((self.recording.y - units.centre) / units.scale, units.scale)

    @property
    def times(self) -> Array:
        """The times on the model's scale."""
        return (self.recording.elapsed - self.units.start) / self.units.duration

    def choose_weight(self, weight: object) -> tuple[float, str]:
        """The likelihood's weight for `DynamicModel`'s argument, and where it came from."""
        if (given := given_weight(weight)) is not None:
            return given, "given"
        estimate = likelihood_weight(
            self.standard,
            self.recording.elapsed,
            pairs=self.structure.pairs,
            mean_known=self.mean == "given",
            robust=self.likelihood == "student-t",
        )
        return float(estimate), "estimated from the data"

    def heading(self) -> str:
        """The first line of a printed model."""
        trials, times, channels = self.recording.y.shape
        missing = int(np.isnan(self.recording.y).sum())
        sizes = f"DynamicModel: {trials} trials x {times} times x {channels} channels"
        return f"{sizes}, {missing} values missing" if missing else sizes

    def restrictions(self) -> list[str]:
        """Lines for a printed model, on what is not inferred."""
        channels, pairs = len(self.recording.channels), len(self.structure.pair_entries)
        lines = [f"  {step}" for step in self.banded.steps()] if self.banded else []
        lines += [
            f"  {name}(t) plugged in ({how})"
            for name, how in (("mean", self.mean), ("sd", self.sd))
            if how != "process" and not (self.banded and name == "mean")
        ]
        if not self.structure.is_full:
            limits = {"band": self.band, "groups": self.groups}
            why = ", ".join(f"{name}={value}" for name, value in limits.items() if value)
            lines.append(
                f"  {pairs} of {channels * (channels - 1) // 2} pairs may correlate ({why})"
            )
        return lines

    def to_fit(
        self,
        run: Run,
        *,
        settings: Mapping[str, Any],
        stan_source: str,
        dims: Mapping[str, Sequence[str]],
        coords: Mapping[str, Any],
    ) -> "DynamicFit":
        """Rescale the run's draws in place to the user's units, and label them.

        The run holds ``corr`` (chain, draw, time, pair) and, unless they are plugged in, ``mean``
        and ``sd`` (chain, draw, time, channel) on the model's scale. ``dims`` and ``coords`` label
        its other variables, and ``settings`` adds to or overrides the options held here.
        """
        # These take half a second to load, which workers should not have to wait for.
        from stancorr.results.dynamic_fit import DynamicFit
        from stancorr.results.tree import build_tree, pair_coords

        recording, units, draws = self.recording, self.units, dict(run.draws)
        restore_units(draws, units.centre, units.scale, units.duration)
        options = ("likelihood", "band", "groups", "mean", "sd", "backend")
        common = {name: getattr(self, name) for name in options} | {"order": self.structure.order}
        tree = build_tree(
            run,
            {name: draws[name] for name in ("corr", "mean", "sd", *dims, *draws) if name in draws},
            dims={**_DIMS, **dims},
            coords={
                "time": recording.times,
                "channel": list(recording.channels),
                **coords,
                **pair_coords(recording.channels, *self.structure.pairs),
            },
            kind="dynamic",
            settings=self.with_band({**common, **settings}),
            stan_source=stan_source,
            observed=self.observed,
            constant={"centre": units.centre.mean(axis=0), "scale": units.scale.mean(axis=0)},
        )
        return DynamicFit(tree)
