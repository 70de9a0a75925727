"""Which models the command fits, which contrasts it draws, and what their files are called."""

from argparse import Namespace
from collections import Counter
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

from stancorr.design import Design, build_design
from stancorr.inputs.names import find_name, listing
from stancorr.inputs.recording import Recording

from .saving import tags

# Every pair of levels is compared, so more than this is likelier a mistake than a plan.
MOST_CONDITIONS = 12


class Contrast(NamedTuple):
    """Level ``a`` of a factor minus level ``b``, and the name of its figure."""

    factor: str
    a: str
    b: str
    figure: str


@dataclass(frozen=True)
class Plan:
    """The analysis that the options and the data call for.

    Attributes
    ----------
    conditions
        Those that get files of their own. The name "" stands for all trials.
    design
        Of the one model for all trials, or None if each condition has its own.
    formula
        What is tested, if anything.
    """

    conditions: list[str]
    contrasts: list[Contrast]
    design: Design | None = None
    formula: str | None = None
    patterns: bool = False
    steady: bool = False
    banded: bool = False

    @property
    def tables(self) -> tuple[str, ...]:
        """The fit's methods that give a file each. The first also names its figure."""
        return ("coupling", "sd") if self.banded else ("correlation", "mean", "sd")

    @property
    def slopes(self) -> dict[str, str]:
        """The figure of each numeric covariate."""
        numbers = list(self.design.numbers) if self.design else []
        return {name: f"slope{tag}.png" for name, tag in tags(numbers).items()}

    def file_names(self, *, nuts: bool = False) -> list[str]:
        """Every file that the run may write."""
        names = ["report.html", *(f"{name}.csv" for name in self.tables), "diagnostics.csv"]
        names += ["agreement.csv"] * nuts
        for tag in tags(self.conditions).values():
            names += [f"fit{tag}.nc", f"{self.tables[0]}{tag}.png", f"heatmap{tag}.png"]
        names += ["fit.nc"] * (self.design is not None and self.conditions != [""])
        if self.contrasts:
            over_time = ["intervals.csv", "frobenius.csv", "timing.csv"]
            names += ["difference.csv", *over_time * (not self.steady)]
            names += [contrast.figure for contrast in self.contrasts]
        names += ["detection.csv", "detection.png"] * (self.formula is not None)
        names += ["slope.csv", *self.slopes.values()] * bool(self.slopes)
        names += ["subjects.csv", "variation.csv"] * bool(self.design and self.design.group)
        return names + ["patterns.csv", "pattern_curves.csv", "patterns.png"] * self.patterns


def make_plan(recording: Recording, options: Namespace) -> Plan:
    """One model for a formula, or for conditions unless an option needs each fitted alone."""
    patterns, banded = options.rank is not None, options.frequencies is not None
    formula = options.formula
    conditions = [""] if options.pool else _conditions(recording, options)
    if formula is None and len(conditions) > 1:
        formula = "condition"
    if formula is None:
        return Plan(conditions, [], patterns=patterns, steady=options.steady, banded=banded)
    tested = None if options.no_test else formula
    if options.formula or patterns or options.steady:
        design = build_design(recording, formula, per_sample=options.steady)
        contrasts = []
        for factor, tag in tags(list(design.factors)).items():
            levels = conditions if factor == "condition" else sorted(design.factors[factor])
            contrasts += _contrasts(factor, levels, "" if factor == "condition" else tag)
        return Plan([""], contrasts, design, tested, patterns, options.steady, banded)
    assert recording.conditions is not None
    replicated = min(Counter(recording.conditions.tolist()).values()) > 1
    joint = build_design(recording, formula) if replicated and not _separate(options) else None
    contrasts = _contrasts(formula, conditions, "")
    return Plan(conditions, contrasts, joint, tested if replicated else None, banded=banded)


def _separate(options: Namespace) -> bool:
    """An edited program or another prior is a single condition's, and so is a plugged-in sd."""
    asked = options.separate or options.stan_file or options.prior
    return bool(asked or options.sd in ("steady", "empirical"))


def _conditions(recording: Recording, options: Namespace) -> list[str]:
    """In the order of the differences, and spelled as in the data."""
    if recording.conditions is None:
        return [""]
    known = sorted(set(recording.conditions.tolist()))
    if options.conditions:
        return [
            *dict.fromkeys(
                known[find_name(name, known, "condition")] for name in options.conditions
            )
        ]
    if len(known) > MOST_CONDITIONS and not options.formula:
        raise ValueError(
            f"there are {len(known)} conditions: {listing(known)}. Name those to compare with "
            "--conditions, or fit them as one with --pool"
        )
    return known


def _contrasts(factor: str, levels: list[str], prefix: str) -> list[Contrast]:
    if len(levels) > MOST_CONDITIONS:
        raise ValueError(
            f"{factor!r} has {len(levels)} levels, too many to compare in pairs: "
            f"{listing(levels)}. If they are subjects, put it in a term like (1 | subject)"
        )
    tag = tags(levels)
    return [
        Contrast(factor, a, b, f"difference{prefix}{tag[a]}-vs{tag[b]}.png")
        for a, b in combinations(levels, 2)
    ]
