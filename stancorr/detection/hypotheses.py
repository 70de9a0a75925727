"""Each term of a formula as a regression among independent units.

Without a grouping factor the units are the trials. With one, each subject is first reduced to
its own estimate: its effect of the variables that vary within subjects or, if the term has
none, its mean. The variables that differ between subjects then explain those estimates.

Time and regressors vary within a trial. They say what is measured in each trial, its departure
from its own level or its slope, and the rest of the term is tested on that.
"""

from typing import NamedTuple

import numpy as np

from stancorr.design import Design, build_design
from stancorr.design.estimable import within_groups
from stancorr.design.formula import Formula, Term, parse, term_name
from stancorr.design.variables import describe_regressor, trial_table
from stancorr.inputs.recording import Recording
from stancorr.types import Array

from .regression import TOLERANCE, basis, group_means, indicators, present_mean, residuals

TIME = "time"


class Hypothesis(NamedTuple):
    """That ``tested`` explains nothing of the U units' estimates, once ``nuisance`` is fitted."""

    term: str
    over_time: bool  # whether it concerns the curves' changes, and not the curves
    slope: Term  # the regressors on whose product each trial gives a slope, if any
    flips: bool  # whether it concerns a mean, so that signs are flipped in place of labels
    tested: Array  # (U, k), orthonormal and orthogonal to the nuisance
    nuisance: Array  # (U, q), orthonormal
    reduction: Array | None  # (estimate, U, trial); None where the units are the trials
    members: Array | None  # (U, trial): which trials each unit's estimates rest on
    among: Term = ()  # the term's variables that have one value in each trial

    def estimates(self, values: Array, cells: Array) -> Array:
        """The units' estimates less the nuisance, (estimate, U, feature), from (trial, feature).

        In a subject's estimate, a trial that is missing stands in as its cell's mean. An estimate
        that cannot be made is NaN.
        """
        if self.reduction is None or self.members is None:
            reduced = values[np.newaxis]
        elif np.isnan(values).any():
            values = np.where(np.isnan(values), group_means(values, cells), values)
            lost = np.isnan(values)
            reduced = self.reduction @ np.where(
                lost, np.nan_to_num(present_mean(values, 0)), values
            )
            reduced[:, self.members @ (1.0 * lost) > 0] = np.nan
        else:
            reduced = self.reduction @ values
        return np.array([residuals(part, self.nuisance) for part in reduced])


def read_formula(recording: Recording, formula: str | Formula) -> tuple[Design, list[Hypothesis]]:
    """The design of what has one value in each trial, and a hypothesis for every term."""
    parsed = parsed_formula(recording, formula)
    within = {TIME, *recording.regressors}
    fixed, random = _without(within, parsed.fixed), _without(within, parsed.random)
    design = build_design(
        recording, parsed._replace(fixed=tuple(fixed.values()), random=tuple(random.values()))
    )
    hypotheses = []
    for term in parsed.fixed:
        slope = tuple(sorted(name for name in term if name in recording.regressors))
        if slope and TIME in term:
            raise ValueError(
                f"{term_name(term)!r} cannot be tested: a slope on a regressor is one number for "
                "the whole trial. Leave 'time' out of that term"
            )
        rest = fixed.get(frozenset(term) - within, ())
        products = design.products[term_name(rest)] if rest else ((),)
        hypotheses.append(_hypothesis(design, term, products)._replace(slope=slope, among=rest))
    return design, hypotheses


def parsed_formula(recording: Recording, formula: str | Formula) -> Formula:
    if isinstance(formula, Formula):
        return formula
    columns = [*trial_table(recording).columns, *recording.regressors]
    parsed = parse(formula, columns)
    if not parsed.fixed:
        raise ValueError(
            f"the formula {formula!r} has no term to test; add one, such as 'condition' or 'time'"
        )
    if TIME in columns and any(TIME in term for term in parsed.fixed):
        raise ValueError(
            "'time' means the time within a trial, but the metadata have a column of that name "
            "too; rename the column"
        )
    seen = ~np.isnan(recording.y).all(axis=2)
    for name in recording.regressors.keys() & {name for term in parsed.fixed for name in term}:
        describe_regressor(recording.regressors[name], seen, name, name in parsed.categorical)
    return parsed


def _without(names: set[str], terms: tuple[Term, ...]) -> dict[frozenset[str], Term]:
    rests = [tuple(name for name in term if name not in names) for term in terms]
    distinct: dict[frozenset[str], Term] = {}
    for rest in sorted(filter(None, rests), key=len):
        distinct.setdefault(frozenset(rest), rest)
    return distinct


def _hypothesis(design: Design, term: Term, products: tuple[Term, ...]) -> Hypothesis:
    varying = set()
    if design.group is not None:
        counts = design.variables.groupby(design.group).nunique().max()
        varying = set(counts.index[counts > 1])

    def inner(product: Term) -> Term:
        return tuple(sorted(varying.intersection(product)))

    def outer(product: Term) -> Term:
        return tuple(name for name in product if name not in varying)

    everything = [(), *(part for parts in design.products.values() for part in parts)]
    within = inner(products[0])
    if any(inner(product) != within for product in products):
        raise ValueError(
            f"{term_name(term)!r} mixes effects that need different permutations, because the "
            "formula lacks its main effects. Write '*' in place of ':' or '/'"
        )
    tested = design.coded([outer(product) for product in products])
    nuisance = design.coded(
        [outer(other) for other in everything if inner(other) == within and other not in products]
    )
    flips = any(not outer(product) for product in products)
    reduction = members = None
    if design.group is not None:
        members = indicators(design.group_index).T
        if within:
            others = sorted({inner(other) for other in everything} - {within})
            # A subject who lacks a level still tells of a main effect. In a comparison of
            # subjects, the part that is lacking would pass for a difference.
            whole = any(map(outer, products))
            reduction = _effects(design.coded([within]), design.coded(others), members, whole)
            members = np.abs(reduction).max(axis=0) > TOLERANCE
        else:
            reduction = _means(design, design.coded(list(filter(inner, everything))), members)
        usable = members.any(axis=1)
        first = members[usable].argmax(axis=1)
        reduction, members = reduction[:, usable], members[usable]
        tested, nuisance = tested[first], nuisance[first]
    nuisance = basis(nuisance)
    tested = basis(residuals(tested, nuisance))
    return Hypothesis(
        term_name(term), TIME in term, (), flips, tested, nuisance, reduction, members
    )


def _effects(own: Array, others: Array, members: Array, whole: bool) -> Array:
    """Least squares within each subject for the columns ``own``. Zero where it cannot be done."""
    reduction = np.zeros((own.shape[1], *members.shape))
    for subject, rows in enumerate(members > 0):
        free = residuals(own[rows], basis(others[rows]))
        if basis(free).shape[1] >= (own.shape[1] if whole else 1):
            reduction[:, subject, rows] = np.linalg.pinv(free, TOLERANCE)
    return reduction


def _means(design: Design, varying: Array, members: Array) -> Array:
    """Each subject's mean, adjusted for its own mix of the columns that vary within subjects."""
    means = members / members.sum(axis=1, keepdims=True)
    slopes = np.linalg.pinv(within_groups(varying, design.group_index), TOLERANCE)
    return (means - means @ varying @ slopes)[np.newaxis]
