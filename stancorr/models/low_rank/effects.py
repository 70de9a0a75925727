"""A formula as cells of trials, and the rows of the design at which a fit reports curves."""

from typing import NamedTuple

import numpy as np

from stancorr.design import Design
from stancorr.design.cells import wide_design
from stancorr.types import Array

_SLOPE_STEP = 0.01  # in sds of the covariate


class Effects(NamedTuple):
    """The design, with a row for each cell. A subject's cells follow each other.

    ``reported`` holds the rows of `Problem.design` at which the fit reports curves. The first
    ``between`` columns of ``fixed`` have no constant over time, which is the steady matrix's job.
    """

    fixed: Array
    random: Array
    subject: Array
    between: int
    reported: Array

    @property
    def subjects(self) -> int:
        """0 without a grouping factor."""
        return int(self.subject[-1]) + 1 if self.random.size else 0


class Labels(NamedTuple):
    """What the reported rows are, in their order.

    First come the population's cells, with each factor's level in ``cells``. Then comes each cell's
    rate of change with one sd of each of the ``covariates``, and last the subjects' ``units``.
    """

    size: int
    cells: dict[str, list[str]]
    cell_of_trial: Array
    covariates: dict[str, float]
    units: dict[str, list[str]]
    subject_of_unit: Array
    effects: tuple[str, ...] = ()  # that each subject has


def effects_of(design: Design | None, trials: int) -> tuple[Array, Effects, Labels]:
    """Each trial's cell, and the cells' effects.

    The effects are made orthonormal over the trials, so no coding or order of levels is favoured.
    """
    zeros, one = np.zeros(trials, dtype=np.int64), np.ones((1, 1))
    if design is None:
        labels = Labels(1, {}, zeros, {}, {}, zeros[:0])
        return zeros, Effects(one, one[:, :0], zeros[:1], 1, one), labels
    subject, variables, count = design.group_index, design.variables, len(design.group_levels)
    codes = [[levels.index(x) for x in variables[name]] for name, levels in design.factors.items()]
    keys = np.column_stack([subject, *codes, design.fixed, design.random])
    (first, cell), (shown, shown_cell), (own, unit) = (
        np.unique(columns, axis=0, return_index=True, return_inverse=True)[1:]
        for columns in (keys, np.column_stack([zeros, *codes]), keys[:, : 1 + len(codes)])
    )
    between = np.arange(design.fixed.shape[1]) == 0
    if count:
        typical = design.fixed[np.unique(subject, return_index=True)[1]]
        between = np.isclose(design.fixed, typical[subject]).all(axis=0)
    order = np.argsort(~between, kind="stable")
    coding = np.linalg.inv(np.linalg.qr(design.fixed[:, order], mode="r")) * np.sqrt(trials)
    coding[0, 0] = 1
    coding = coding[np.argsort(order)]

    frame = variables.iloc[shown][list(design.factors)]
    rows = [design.rows(frame)[0]]
    for name, (mean, sd) in design.numbers.items():
        low, high = (frame.assign(**{name: mean + x * _SLOPE_STEP * sd}) for x in (-0.5, 0.5))
        rows.append((design.rows(high)[0] - design.rows(low)[0]) / _SLOPE_STEP)
    fixed = np.vstack(rows) @ coding
    nobody = np.zeros((len(fixed), design.random.shape[1])), np.full(len(fixed), -1)
    reported, own = wide_design(fixed, *nobody, count), own[: len(own) * (count > 0)]
    if count:  # A subject's own curves are those at the mean of its covariates.
        average = (unit == np.arange(len(own))[:, None]) / np.bincount(unit)[:, None]
        theirs = average @ design.fixed @ coding, average @ design.random, subject[own]
        reported = np.vstack([reported, wide_design(*theirs, count)])
    # Without numbers or subjects the two are the same rows, and must be so to the last digit.
    fixed = design.fixed[first] @ coding if count or design.numbers else reported
    names = list(dict.fromkeys([design.group, *design.factors])) if count else []
    labels = Labels(
        len(shown),
        {name: frame[name].tolist() for name in design.factors},
        shown_cell,
        {name: sd for name, (_, sd) in design.numbers.items()},
        {str(name): variables[name].iloc[own].tolist() for name in names},
        subject[own],
        design.random_columns,
    )
    effects = Effects(fixed, design.random[first], subject[first], int(between.sum()), reported)
    return cell, effects, labels
