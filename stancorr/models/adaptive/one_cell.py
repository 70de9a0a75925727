"""The model of ``prior="adaptive"``: an adaptive model of one cell, with its draws labelled."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from stancorr.design.cells import gather
from stancorr.models.edits import ProgramOptions
from stancorr.models.prepared import Prepared
from stancorr.run.driver import Run
from stancorr.run.options import Nuts, Sampling

from .model import AdaptiveModel

if TYPE_CHECKING:
    from stancorr.results.dynamic_fit import DynamicFit


class AdaptivePriorModel:
    """``stan/models/dynamic.stan`` or a copy of it. `DynamicModel` documents the options."""

    def __init__(self, prepared: Prepared, options: ProgramOptions) -> None:
        self.prepared, y = prepared, prepared.standard
        same, share = np.zeros(len(y), dtype=int), np.isfinite(y).mean(axis=(1, 2))
        cells = gather(share, np.ones((len(y), 1)), np.zeros((len(y), 0)), same)
        self.core = AdaptiveModel(
            y, prepared.times, prepared.covariance, cells, same, None, options
        )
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
        settings = self.core.settings() | settings | {"description": self.describe()}
        units = self.prepared.units
        if "mean" in run.draws:
            units = replace(units, centre=units.centre + units.scale * self.core.evoked[0])
        return replace(self.prepared, units=units).to_fit(
            run,
            settings=settings,
            stan_source=self.core.program.source,
            dims={"amplitude": ["process"], "length_scale": ["process"]},
            coords={"process": list(settings["processes"])},
        )
