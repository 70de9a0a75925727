"""The design matrices of a formula."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations, product
from typing import TYPE_CHECKING, Any

import numpy as np

from stancorr.inputs.recording import Recording
from stancorr.types import Array

from . import estimable
from .formula import Formula, Term, parse, term_name
from .variables import Factor, Number, describe, describe_regressor, trial_table

if TYPE_CHECKING:
    import pandas as pd

Coding = Mapping[str, Factor | Number]


@dataclass(frozen=True, eq=False)
class Design:
    """What a formula says of each trial.

    Attributes
    ----------
    variables
        The columns used, with a row for each trial: text for factors, and floats for numbers.
    fixed, columns
        Shape (trial, P), and the columns' names. The intercept is first. Factors have an
        orthonormal coding that sums to zero over the levels, and numbers have mean 0 and sd 1.
    terms
        The columns of ``fixed`` that each term owns. The intercept is left out.
    factors, numbers
        The levels, or the mean and sd, of the variables in the fixed part.
    group, group_levels, group_index
        The grouping factor, its levels, and each trial's level. Without one: None, (), zeros.
    random, random_columns
        Shape (trial, Q), coded like ``fixed`` with the intercept first. Q is 0 without a group.
    products
        The products of coded variables that make up each term's columns, in their order.
    regressors
        Those of the recording's regressors that the formula names, each of shape (trial, time).
        They are numbers, scaled over the observed samples. With any, use `sample_rows`:
        ``variables``, ``fixed`` and ``random`` then hold only each trial's mean.
    """

    formula: str
    variables: pd.DataFrame = field(repr=False)
    fixed: Array = field(repr=False)
    columns: tuple[str, ...]
    terms: dict[str, tuple[int, ...]]
    factors: dict[str, tuple[str, ...]]
    numbers: dict[str, tuple[float, float]]
    group: str | None
    group_levels: tuple[str, ...]
    group_index: Array = field(repr=False)
    random: Array = field(repr=False)
    random_columns: tuple[str, ...]
    products: dict[str, tuple[Term, ...]] = field(repr=False)
    _slopes: tuple[Term, ...] = field(repr=False)
    _coding: Coding = field(repr=False)
    regressors: dict[str, Array] = field(default_factory=dict, repr=False)

    def sample_rows(self, products: Sequence[Term] | None = None) -> tuple[Array, Array]:
        """``fixed`` and ``random`` for each sample: (trial, time, P) and (trial, time, Q).

        Without regressors, the time axis has length 1. Where all channels are missing, a regressor
        is at its trial's mean. ``products``, as in `coded`, stand in for those of ``fixed``.
        """
        table = _by_sample(self.variables, self.regressors)
        wanted = _with_intercept(self.products) if products is None else products
        fixed, random = (_matrix(table, each, self._coding) for each in (wanted, self._slopes))
        shape = (len(self.variables), len(table) // len(self.variables))
        return fixed.reshape(*shape, fixed.shape[1]), random.reshape(*shape, random.shape[1])

    def rows(self, frame: pd.DataFrame | Mapping[str, Any]) -> tuple[Array, Array]:
        """The rows of ``fixed`` and ``random`` for new values of the variables.

        A variable that ``frame`` lacks is at its centre: a number at its mean, and a factor
        at the plain average of its levels.
        """
        import pandas as pd

        table = pd.DataFrame(frame)
        fixed = _matrix(table, _with_intercept(self.products), self._coding)
        return fixed, _matrix(table, self._slopes, self._coding)

    def coded(self, products: Sequence[Term]) -> Array:
        """The trials' columns for any products of the variables. The empty product is 1."""
        return _matrix(self.variables, products, self._coding)


def build_design(
    recording: Recording, formula: str | Formula, *, per_sample: bool = False
) -> Design:
    """The design of a formula such as "group * condition + age + (1 + condition | subject)".

    Names are columns of the recording's metadata, and ``condition`` is its conditions. A caller
    that uses `Design.sample_rows` sets ``per_sample``, and then they may be its regressors too.

    Raises
    ------
    ValueError
        For a formula that cannot be read, an unknown column, a missing value, a group of one,
        or a term that is confounded with others.
    """
    import pandas as pd

    table = trial_table(recording)
    known = [*table.columns, *recording.regressors]
    parsed = formula if isinstance(formula, Formula) else parse(formula, known)
    group = parsed.group
    in_fixed = [name for term in parsed.fixed for name in term]
    used = in_fixed + [name for term in parsed.random for name in term]
    coding: dict[str, Factor | Number] = {}
    regressors = {}
    observed = ~np.isnan(recording.y).all(axis=2)
    for name in dict.fromkeys(used if group is None else [*used, group]):
        as_factor = name == group or name in parsed.categorical
        if name not in recording.regressors:
            coding[name] = describe(table, name, known, as_factor=as_factor)
        elif per_sample:
            x = recording.regressors[name]
            coding[name], regressors[name] = describe_regressor(x, observed, name, as_factor)
            table = table.assign(**{name: regressors[name].mean(axis=1)})
        else:
            raise ValueError(
                f"{name!r} is a regressor, with a value for each sample, which this model cannot "
                "use: its terms are curves over time. Use sc.StudyModel(..., corr='steady'), "
                "sc.detect, or a column of the metadata"
            )
    variables = pd.DataFrame(
        {name: variable.values(table[name]) for name, variable in coding.items()}, index=table.index
    )
    grouping = None if group is None else coding[group]
    assert not isinstance(grouping, Number)
    factors = {n: v.levels for n, v in coding.items() if isinstance(v, Factor) and n in in_fixed}
    # This comes before any matrix is made: a factor with a level for each trial would be huge.
    estimable.check_levels(variables, used, factors, group)

    products, terms = _expand(parsed.fixed, coding)
    random_products, slopes = _expand(parsed.random, coding)
    fixed = _with_intercept(products)
    random = () if group is None else _with_intercept(random_products)
    estimable.check_cells(variables, parsed.fixed, factors)
    design = Design(
        formula=parsed.text,
        variables=variables,
        fixed=_matrix(variables, fixed, coding),
        columns=_names(fixed, coding),
        terms=terms,
        factors=factors,
        numbers={
            n: (v.mean, v.sd) for n, v in coding.items() if isinstance(v, Number) and n in in_fixed
        },
        group=group,
        group_levels=() if grouping is None else grouping.levels,
        group_index=np.zeros(len(table), int)
        if grouping is None
        else grouping.positions(table[group]),
        random=_matrix(variables, random, coding),
        random_columns=_names(random, coding),
        products=products,
        _slopes=random,
        _coding=coding,
        regressors=regressors,
    )
    rows, own_rows, index = design.fixed, design.random, design.group_index
    if regressors:
        each, own = design.sample_rows()
        design = replace(design, fixed=each.mean(axis=1), random=own.mean(axis=1))
        rows, own_rows, index = each[observed], own[observed], index[np.nonzero(observed)[0]]
    estimable.check_terms(rows, terms)
    if group is not None:
        estimable.check_groups(rows, terms, index, group)
        estimable.check_slopes(own_rows, slopes, index, group)
    return design


def _by_sample(variables: pd.DataFrame, regressors: Mapping[str, Array]) -> pd.DataFrame:
    length = next((x.shape[1] for x in regressors.values()), 1)
    table = variables.iloc[np.repeat(np.arange(len(variables)), length)]
    return table.assign(**{name: x.ravel() for name, x in regressors.items()})


def _expand(
    terms: Sequence[Term], coding: Coding
) -> tuple[dict[str, tuple[Term, ...]], dict[str, tuple[int, ...]]]:
    """For each term, the products of coded variables that span it, and the columns that it owns.

    As in R, a term also spans what it would be with any of its factors dropped, unless an
    earlier term does: in ``group + group:age`` each group has a slope of its own.
    """
    spanned: set[frozenset[str]] = {frozenset()}
    products, columns, width = {}, {}, 1
    for term in terms:
        factors = [name for name in term if isinstance(coding[name], Factor)]
        parts = [
            tuple(name for name in term if name not in dropped)
            for count in range(len(factors), -1, -1)
            for dropped in combinations(factors, count)
        ]
        new = tuple(part for part in parts if frozenset(part) not in spanned)
        spanned.update(map(frozenset, new))
        start, width = width, width + len(_names(new, coding))
        products[term_name(term)], columns[term_name(term)] = new, tuple(range(start, width))
    return products, columns


def _with_intercept(products: Mapping[str, tuple[Term, ...]]) -> tuple[Term, ...]:
    return ((), *(part for parts in products.values() for part in parts))


def _names(products: Sequence[Term], coding: Coding) -> tuple[str, ...]:
    return tuple(
        ":".join(parts) or "Intercept"
        for names in products
        for parts in product(*(coding[name].columns for name in names))
    )


def _matrix(table: pd.DataFrame, products: Sequence[Term], coding: Coding) -> Array:
    count = len(table)
    blocks = [np.empty((count, 0))]
    for names in products:
        block = np.ones((count, 1))
        for name in names:
            variable = coding[name]
            centre = np.zeros((count, len(variable.columns)))
            coded = variable.code(table[name]) if name in table else centre
            block = np.hstack([column[:, np.newaxis] * coded for column in block.T])
        blocks.append(block)
    return np.hstack(blocks)
