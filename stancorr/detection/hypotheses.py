"""Each term of a formula as a regression among independent units.

Without a grouping factor the units are the trials. With one, each subject is first reduced to
its own estimate: its effect of the variables that vary within subjects or, if the term has
none, its mean. The variables that differ between subjects then explain those estimates.
"""

from typing import NamedTuple

import numpy as np

from stancorr.design import Design, build_design
from stancorr.design.estimable import within_groups
from stancorr.design.formula import Term, parse, term_name
from stancorr.design.variables import trial_table
from stancorr.inputs.recording import Recording
from stancorr.types import Array

from .regression import TOLERANCE, basis, indicators, present_mean, ratio, residuals

TIME = "time"


class Hypothesis(NamedTuple):
    """That ``tested`` explains nothing of the U units' estimates, once ``nuisance`` is fitted."""

    term: str
    over_time: bool  # whether it concerns the curves' changes, and not the curves
    flips: bool  # whether it concerns a mean, so that signs are flipped in place of labels
    tested: Array  # (U, k), orthonormal and orthogonal to the nuisance
    nuisance: Array  # (U, q), orthonormal
    reduction: Array | None  # (estimate, U, trial); None where the units are the trials
    members: Array | None  # (U, trial): which trials each unit's estimates rest on

    def estimates(self, values: Array, cells: Array) -> Array:
        """The units' estimates less the nuisance, (estimate, U, feature), from (trial, feature).

        A trial that is missing stands in as its cell's mean. An estimate that is still missing
        gets a residual of zero, which is evidence for nothing.
        """
        if self.reduction is None or self.members is None:
            reduced = values[np.newaxis]
        elif np.isnan(values).any():
            inside, present = indicators(cells), ~np.isnan(values)
            means = ratio(inside.T @ np.nan_to_num(values), inside.T @ present)
            values = np.where(present, values, inside @ means)
            lost = np.isnan(values)
            reduced = self.reduction @ np.where(
                lost, np.nan_to_num(present_mean(values, 0)), values
            )
            reduced[:, self.members @ (1.0 * lost) > 0] = np.nan
        else:
            reduced = self.reduction @ values
        return np.nan_to_num([residuals(part, self.nuisance) for part in reduced]).astype(
            np.float32
        )


def read_formula(recording: Recording, formula: str) -> tuple[Design, list[Hypothesis]]:
    """The design of the terms without time, and a hypothesis for every term."""
    columns = list(trial_table(recording).columns)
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
    fixed, random = _without_time(parsed.fixed), _without_time(parsed.random)
    design = build_design(
        recording, parsed._replace(fixed=tuple(fixed.values()), random=tuple(random.values()))
    )
    hypotheses = []
    for term in parsed.fixed:
        rest = frozenset(term) - {TIME}
        products = design.products[term_name(fixed[rest])] if rest else ((),)
        hypotheses.append(_hypothesis(design, term, products))
    return design, hypotheses


def _without_time(terms: tuple[Term, ...]) -> dict[frozenset[str], Term]:
    rests = [tuple(name for name in term if name != TIME) for term in terms]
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
    return Hypothesis(term_name(term), TIME in term, flips, tested, nuisance, reduction, members)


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
