"""A study under the adaptive prior: ``stan/models/study.stan`` or a copy, with labelled draws."""

from typing import Any

import numpy as np

from stancorr.design import Design
from stancorr.design.cells import gather
from stancorr.models.edits import ProgramOptions
from stancorr.models.prepared import Prepared
from stancorr.models.units import restore_units
from stancorr.results.study_fit import StudyFit
from stancorr.results.tree import build_tree, pair_coords
from stancorr.run.driver import Run
from stancorr.run.options import Nuts, Sampling
from stancorr.types import Array

from .model import AdaptiveModel
from .reported import choose_rows, subjects_draws
from .subjects import replicates, standardise

_DIMS = {
    "corr": ["cell", "time", "pair"],
    "slope": ["covariate", "time", "pair"],
    "unit_corr": ["unit", "time", "pair"],
    "imag": ["cell", "time", "pair"],
    "slope_imag": ["cell", "covariate", "time", "pair"],
    "unit_imag": ["unit", "time", "pair"],
    "y_imag": ["trial", "time", "channel"],
    "unit_sd": ["effect", "pair"],
    "mean": ["cell", "time", "channel"],
    "sd": ["cell", "time", "channel"],
    "amplitude": ["term", "process"],
    "length_scale": ["term", "process"],
    "y": ["trial", "time", "channel"],
    "trial_cell": ["trial"],
    "centre": ["channel"],
    "scale": ["channel"],
}


class FullRankStudy:
    """`StudyModel` documents the options."""

    def __init__(
        self, prepared: Prepared, design: Design, options: ProgramOptions, *, mean: Any, sd: Any
    ) -> None:
        self._prepared, self._design = prepared, design
        y, units = standardise(prepared.recording, design, mean, sd)
        self._units = units
        subject = np.unique(design.group_index, return_inverse=True)[1]
        y = prepared.completed(y, np.array([own.scale for own in units])[subject])
        # The population's means and sds are reported in the typical subject's units.
        self._centre = np.mean([own.centre for own in units], axis=0)
        self._scale = np.exp(np.mean([np.log(own.scale) for own in units], axis=0))
        self._replicates, share = replicates(design), np.isfinite(y).mean(axis=(1, 2))
        values = y.shape[1] * prepared.covariance.coordinates
        self._reported = choose_rows(design, self._replicates, values)
        self.core = AdaptiveModel(
            y,
            prepared.times,
            prepared.covariance,
            gather(share, design.fixed, design.random, design.group_index),
            self._replicates,
            self._reported[:2],
            options,
        )
        self.weight, self.check_memory = self.core.weight, self.core.check_memory

    def describe(self) -> str:
        design = self._design
        lines = [self._prepared.heading().replace("DynamicModel", "StudyModel", 1)]
        lines += [f"  formula: {design.formula}", f"  columns: {', '.join(design.columns)}"]
        if design.group is not None:
            lines.append(
                f"  each of {len(design.group_levels)} levels of {design.group} is standardised by "
                f"itself, and has its own: {', '.join(design.random_columns)}"
            )
        return "\n".join([*lines, *self._prepared.restrictions(), *self.core.describe()])

    def sample(self, options: Sampling) -> StudyFit:
        weight = 0.0 if options.prior_only else self.weight
        return self._label(self.core.sample(options), weight=weight)

    def sample_nuts(self, options: Nuts) -> StudyFit:
        return self._label(self.core.sample_nuts(options))

    def _trial_cells(self) -> Array:
        """Each trial's place among the combinations of the factors' levels."""
        place = np.zeros(len(self._replicates), dtype=int)
        for name, levels in self._design.factors.items():
            place = place * len(levels) + [levels.index(x) for x in self._design.variables[name]]
        return place

    def _trials(self) -> dict[str, Any]:
        """Each trial's row of the design, and how its curves come back to the user's units."""
        design, first = self._design, np.unique(self._replicates, return_index=True)[1]
        own = [self._units[subject] for subject in design.group_index[first]]
        centre, gain = np.array([(each.centre, each.scale) for each in own]).swapaxes(0, 1)
        names = np.array([str(level) for level in design.group_levels] or [""])
        return {
            "trial_design": (("trial", "column"), np.c_[design.fixed, design.random]),
            "trial_subject": ("trial", names[design.group_index]),
            "trial_unit": ("trial", self._replicates),
            "offset": (("unit", "time", "channel"), centre + gain * self.core.evoked),
            "gain": (("unit", "time", "channel"), gain),
        }

    def _label(self, run: Run, **settings: Any) -> StudyFit:
        prepared, design, reported = self._prepared, self._design, self._reported
        recording, draws, cell = prepared.recording, dict(run.draws), self._trial_cells()
        if "mean" in draws:
            for number, evoked in enumerate(self.core.evoked):
                members = cell[self._replicates == number]
                draws["mean"][:, :, members[0]] += evoked * len(members) / sum(cell == members[0])
        restore_units(draws, self._centre, self._scale, prepared.units.duration)
        units = None
        if "unit_corr" in draws:
            turn, names = (
                draws.pop("turn"),
                map("unit_{}".format, prepared.covariance.pair_variables),
            )
            own = {name: subjects_draws(draws.pop(name), turn, reported.rows) for name in names}
            units = own if own["unit_corr"].size else None
        options = ("band", "groups", "mean", "sd", "backend")
        settings = {
            **{name: getattr(prepared, name) for name in options},
            **self.core.settings(),
            "order": prepared.structure.order,
            "formula": design.formula,
            "factors": {name: list(levels) for name, levels in design.factors.items()},
            "group": design.group,
            "trials": len(recording.y),
            "description": self.describe(),
            **settings,
        }
        own_terms = [f"{column} | {design.group}" for column in design.random_columns]
        tree = build_tree(
            run._replace(process=run.process and run.process | self._trials()),
            {name: draws[name] for name in (*_DIMS, *draws) if name in draws},
            dims=_DIMS | ({"slope": _DIMS["slope_imag"]} if "imag" in draws else {}),
            coords={
                "time": recording.times,
                "channel": list(recording.channels),
                "process": list(settings["processes"]),
                "term": [*design.columns, *own_terms],
                "covariate": list(design.numbers),
                "effect": list(design.random_columns),
                **reported.coords(),
                **pair_coords(recording.channels, *prepared.structure.pairs),
            },
            kind="study",
            settings=prepared.with_band(settings),
            stan_source=self.core.program.source,
            observed=prepared.observed,
            constant={
                "centre": self._centre.mean(axis=0),
                "scale": self._scale.mean(axis=0),
                "trial_cell": cell,
            },
            units=units,
        )
        return StudyFit(tree)
