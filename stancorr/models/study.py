"""The model of a study: what a user builds, prints and samples."""

import math
import os
from collections.abc import Mapping
from typing import Any, Literal

from numpy.typing import ArrayLike

from stancorr.arguments import check_choice
from stancorr.design import build_design, warn_if_subjects_ignored
from stancorr.geometry.structure import Groups
from stancorr.models.distributions import Process
from stancorr.models.edits import ProgramOptions
from stancorr.models.front import (
    INFERRED,
    CurveModel,
    named_processes,
    prepare,
    refuse_with_rank,
)
from stancorr.models.low_rank.model import LowRankModel
from stancorr.results.study_fit import StudyFit

from .adaptive.study import FullRankStudy
from .adaptive.subjects import replicates
from .rhythm import Frequencies, take_band


class StudyModel(CurveModel[StudyFit]):
    """Correlation curves that depend on conditions, groups and covariates, and vary by subject.

    Parameters
    ----------
    recording
        A `Recording`, MNE Epochs, or anything else that `DynamicModel` reads.
    formula
        As in lme4 and Bambi, without a left side: ``"condition"``, or ``"group * condition + age
        + (1 + condition | subject)"``. Names are columns of the recording's metadata, and
        ``condition`` is its conditions.
    frequencies, measure, rank, band, groups, mean, sd, likelihood, weight, backend
        As for `DynamicModel`. A plugged-in sd is estimated for each subject.
    corr
        "steady" fits one matrix for each cell, in place of curves over time. That is fast enough
        for a whole cap, and the formula may then name the recording's regressors.
    stan_file, data
        An edited copy of ``stan_path("models/study.stan")``, and any further data that it
        declares. It gets the trials sorted by subject and by their row of the design.
    """

    def __init__(
        self,
        recording: Any,
        formula: str,
        *,
        corr: Literal["curves", "steady"] = "curves",
        frequencies: Frequencies | None = None,
        measure: str | None = None,
        rank: int | None = None,
        band: int | None = None,
        groups: Groups | None = None,
        mean: Process | ArrayLike = INFERRED,
        sd: Process | ArrayLike = INFERRED,
        likelihood: Literal["normal", "student-t"] = "normal",
        weight: Literal["auto"] | float | None = "auto",
        stan_file: str | os.PathLike[str] | None = None,
        data: Mapping[str, Any] | None = None,
        backend: Literal["stanli", "native"] = "stanli",
    ) -> None:
        recording = self._take(recording)
        check_choice("corr", corr, ("curves", "steady"))
        design = build_design(recording, formula, per_sample=corr == "steady")
        warn_if_subjects_ignored(recording, design)
        if corr == "steady":
            options = ProgramOptions(likelihood, weight, stan_file, data, backend)
            others = {"rank": rank, "band": band, "groups": groups, "sd": sd is not INFERRED}
            self._build_steady(recording, design, options, (frequencies, measure), mean, **others)
            return
        named, sets = named_processes(mean=mean, sd=sd), replicates(design)
        if banded := take_band(
            recording, frequencies, measure, mean, sets, design.group_index, rank=rank
        ):
            recording, mean = banded.recording, banded.mean
        else:
            recording = self._noting_offsets(recording, sets)
        curves: dict[str, Any] = {"mean": mean, "sd": sd}
        common: dict[str, Any] = {"likelihood": likelihood, "backend": backend, **curves}
        program: dict[str, Any] = {"weight": weight, "stan_file": stan_file, "data": data}
        if rank is not None:
            refuse_with_rank(band=band, groups=groups)
            self._model = LowRankModel(recording, rank, design=design, **common, **program)
            return
        if named:
            raise ValueError(
                f"A study takes no Process for {named[0]}. To change a prior, edit a copy of "
                "stancorr.stan_path('models/study.stan') and pass it as stan_file."
            )
        cells = math.prod(map(len, design.factors.values()))
        prepared = prepare(
            recording, band=band, groups=groups, cells=cells, banded=banded, **common
        )
        self._model = FullRankStudy(
            prepared, design, ProgramOptions(likelihood, weight, stan_file, data, backend), **curves
        )
        self._warn_if_restricted_wrongly(prepared)
