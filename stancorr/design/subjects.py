"""The warning for trials of several subjects that are taken as independent."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

from stancorr.inputs.metadata import subject_columns
from stancorr.inputs.recording import Recording

from .formula import parse, quoted
from .matrices import Design
from .variables import trial_table

if TYPE_CHECKING:
    import pandas as pd


def warn_if_subjects_ignored(
    recording: Recording, design: Design | None, *, stacklevel: int = 3
) -> None:
    """Warn if the metadata name several subjects, and ``design`` takes no account of them.

    ``design`` is None for a model with no formula. The default ``stacklevel`` points at
    whoever called the caller.
    """
    if recording.metadata is None:
        return
    table = trial_table(recording)
    for name in subject_columns(table):
        subjects = table[name].astype(str)
        # With one trial each, the trials are the subjects. A yes-or-no column names nobody.
        if not 1 < subjects.nunique() < len(subjects) or table[name].dtype == bool:
            continue
        # A slope on the subjects' numbers takes no account of who they are.
        if design is not None and (name in design.factors or _nested(subjects, design)):
            continue
        formula = _with_subject(recording, design, name)
        fix = f"Use sc.StudyModel(recording, {formula!r})"
        warnings.warn(
            f"the trials come from {subjects.nunique()} subjects (column {name!r}), but are taken "
            "as independent, so differences between people can pass for findings. "
            + (fix if design is None else f"Make the subject the unit with {formula!r}"),
            stacklevel=stacklevel,
        )
        return


def _nested(subjects: pd.Series, design: Design) -> bool:
    """Whether each subject lies within one level of the grouping factor, such as a family."""
    cells = set(zip(subjects, design.group_index.tolist(), strict=True))
    return design.group is not None and len(cells) == subjects.nunique()


def _with_subject(recording: Recording, design: Design | None, subject: str) -> str:
    """The formula to use instead."""
    table = trial_table(recording)
    several = "condition" in table and table["condition"].nunique() > 1
    if design is None:
        terms = ["condition"] if several else []
    else:
        parsed = parse(design.formula, [*table.columns, *recording.regressors])
        spelt = {name: f"C({quoted(name)})" for name in parsed.categorical}
        kept = [term for term in parsed.fixed if subject not in term]
        terms = [":".join(spelt.get(name, quoted(name)) for name in term) for term in kept]
    within = "condition" in terms and table.groupby(subject)["condition"].nunique().max() > 1
    slopes = ["condition"] * bool(within) + [
        t for t in terms if t in map(quoted, recording.regressors)
    ]
    return " + ".join([*terms, f"({' + '.join(['1', *slopes])} | {quoted(subject)})"])
