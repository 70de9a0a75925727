"""The model of a study: what a user builds, prints and samples."""

import os
from collections.abc import Mapping
from typing import Any, Literal

from numpy.typing import ArrayLike

from stancorr.arguments import check_choice
from stancorr.design import build_design
from stancorr.geometry.structure import Groups
from stancorr.inputs.reading import for_analysis
from stancorr.models.distributions import Process
from stancorr.results.study_fit import StudyFit

from .choice import INFERRED, Choices
from .front import CurveModel
from .rhythm import Frequencies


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
        check_choice("corr", corr, ("curves", "steady"))
        choices = Choices.among(locals() | {"corr": corr if corr == "steady" else INFERRED})
        recording = for_analysis(recording, None, None)
        self._build(
            recording, build_design(recording, formula, per_sample=corr == "steady"), choices
        )
