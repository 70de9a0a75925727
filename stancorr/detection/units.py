"""The independent units: the subjects, the trials, or runs of trials that depend on each other."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

from stancorr.design import Design
from stancorr.inputs.recording import Recording
from stancorr.user import stacklevel

from . import dependence
from .hypotheses import Hypothesis, parsed_formula, read_formula
from .links import Link
from .pairwise import Pairwise
from .scores import FEWEST_TRIALS, cells_of

_SAMPLED = 16  # pairs, and channels, in which dependence between trials is looked for


class Units(NamedTuple):
    name: str
    design: Design
    hypotheses: list[Hypothesis]
    tables: list[Pairwise]  # one for each band


def independent_units(
    recording: Recording,
    design: Design,
    hypotheses: list[Hypothesis],
    prepare: Callable[[Design], list[Pairwise]],
    links: list[Link],
    together: int | None,
) -> Units:
    """``prepare`` standardises the signals for a design."""
    if design.group is not None:
        if together not in (None, 1):
            raise ValueError(f"the formula makes {design.group!r} the unit; leave together= out")
        return Units(f"levels of {design.group!r}", design, hypotheses, prepare(design))
    order = dependence.order_of(recording)
    trials = Units("trials", design, hypotheses, prepare(design))
    length = together or _needed(trials, links, order)
    if length == 1:
        return trials

    cause = "overlap" if dependence.overlap(order, range(1, 2)).any() else "drift or overlap"
    problem = f"successive trials {cause}, so they are not independent and can fake an effect"
    parsed = parsed_formula(recording, design.formula)
    try:
        runs, terms = read_formula(*dependence.in_runs(recording, design, parsed, order, length))
        if not cells_of(recording, runs)[1]:
            raise ValueError(f"most runs have fewer than {FEWEST_TRIALS} trials of a condition")
    except ValueError as error:
        if together:
            raise ValueError(f"cannot take {length} trials together: {error}") from None
        warnings.warn(
            f"{problem}. They are too few to take together, so p may be too small: use trials "
            "that lie further apart, or record the conditions in a random order",
            stacklevel=stacklevel(),
        )
        return trials
    if not together:
        warnings.warn(
            f"{problem}. To allow for that, runs of about {length} trials are the units. Pass "
            f"together={length} to choose this yourself",
            stacklevel=stacklevel(),
        )
    return Units(f"runs of about {length} successive trials", runs, terms, prepare(runs))


def _needed(trials: Units, links: list[Link], order: dependence.Order) -> int:
    """The length of run that the terms in blocks need, in any band."""
    every = [pair for link in links for pair in link.pairs]
    pairs, length = every[:: len(every) // _SAMPLED + 1], 1
    blocked = [each for each in trials.hypotheses if dependence.in_blocks(each.tested, order)]
    for table in trials.tables if blocked else ():
        values = table.scores.values
        if dependence.drifts(values[:: len(values) // _SAMPLED + 1], order):
            length = max(length, dependence.SHORTEST_RUN)
        for each in blocked:
            length = max(length, dependence.run_length(each, table.samples(pairs, each), order))
    return length
