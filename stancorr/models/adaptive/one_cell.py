"""The model of ``prior="adaptive"``: an adaptive model of one cell, with its draws labelled."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from stancorr.arguments import given_weight
from stancorr.design.cells import gather
from stancorr.models.prepared import Prepared
from stancorr.run.driver import Run
from stancorr.run.options import Nuts, Sampling

from .model import AdaptiveModel

if TYPE_CHECKING:
    from stancorr.results.dynamic_fit import DynamicFit


class AdaptivePriorModel:
    """``stan/models/dynamic.stan`` or a copy of it. `DynamicModel` documents the options."""

    def __init__(
        self,
        prepared: Prepared,
        *,
        weight: object,
        stan_file: str | os.PathLike[str] | None,
        data: Mapping[str, Any] | None,
    ) -> None:
        y = prepared.standard
        same = np.zeros(len(y), dtype=int)
        share = np.isfinite(y).mean(axis=(1, 2))
        self.core = AdaptiveModel(
            y,
            prepared.times,
            prepared.structure,
            gather(share, np.ones((len(y), 1)), np.zeros((len(y), 0)), same),
            same,
            None,
            inferred=(prepared.mean == "process", prepared.sd == "process"),
            likelihood=prepared.likelihood,
            weight=given_weight(weight),
            stan_file=stan_file,
            data=data,
            backend=prepared.backend,
        )
        units = prepared.units
        centre = units.centre + units.scale * self.core.evoked[0]
        self.prepared = replace(prepared, units=replace(units, centre=centre))
        self.weight, self.check_memory = self.core.weight, self.core.check_memory

    def describe(self) -> str:
        prepared = self.prepared
        return "\n".join([prepared.heading(), *prepared.restrictions(), *self.core.describe()])

    def sample(self, options: Sampling) -> "DynamicFit":
        weight = 0.0 if options.prior_only else self.weight
        return self._label(self.core.sample(options), scan="default", weight=weight)

    def sample_nuts(self, options: Nuts) -> "DynamicFit":
        return self._label(self.core.sample_nuts(options))

    def _label(self, run: Run, **settings: Any) -> "DynamicFit":
        processes = self.core.processes()
        settings |= {"covariance": False, "standardised": True, "processes": processes}
        return self.prepared.to_fit(
            run,
            settings=self.core.settings() | settings | {"description": self.describe()},
            stan_source=self.core.program.source,
            dims={"amplitude": ["process"], "length_scale": ["process"]},
            coords={"process": list(processes)},
        )
