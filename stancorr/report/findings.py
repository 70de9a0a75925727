"""What a fit, a comparison or a test found, in plain sentences."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stancorr.plots.canvas import moment, percent
from stancorr.quantities import Band
from stancorr.results.comparison import Comparison
from stancorr.results.curves import Curves
from stancorr.results.difference import Difference
from stancorr.types import Array

from .markup import cell

PROB = 0.95
LEVEL = 0.05
# How many pairs get a sentence of their own.
_TOLD = 5


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def of_comparison(result: Comparison) -> list[str]:
    (first, second), title, style = result.names, result._quantity.title, result._quantity.style
    if result._sides[0].steady:
        clear = result.ranked().query("clear")
        lines = [_verdict(len(clear), len(result._pairs), "a clear difference", result.prob, True)]
        for each in clear.head(_TOLD).to_dict("records"):
            low, high = sorted(map(abs, (each["lower"], each["upper"])))
            lines.append(
                f"The {title} of {each['a']} with {each['b']} is "
                f"{'higher' if each['mean'] > 0 else 'lower'} in {first} than in {second}, by "
                f"{abs(each['mean']):{style}} ({percent(result.prob)} interval "
                f"{low:{style}} to {high:{style}})."
            )
        return lines + _more(len(clear))
    times, timing = result._times, result.timing()
    clear = timing[timing["clear"]].sort_values("peak", key=abs, ascending=False)
    lines = [_verdict(len(clear), len(timing), "a clear difference", result.prob)]
    for row in clear.head(_TOLD).to_dict("records"):
        sign = np.sign(row["peak"])
        low, high = sorted(sign * np.array([row["peak_lower"], row["peak_upper"]]))
        peak, *span = (moment(row[f"peak_time{end}"], times) for end in ("", "_lower", "_upper"))
        line = (
            f"The {title} of {row['a']} with {row['b']} is "
            f"{'higher' if sign > 0 else 'lower'} in {first} than in {second}, by up to "
            f"{abs(row['peak']):{style}} ({percent(result.prob)} interval {low:{style}} to "
            f"{high:{style}}) at {_when(peak, times)} ({span[0]} to {span[1]}). "
        )
        if pd.isna(row["onset"]):
            line += "The difference is already above half that size at the first time."
        else:
            onset, latest = (moment(row[name], times) for name in ("onset", "onset_upper"))
            unknown = pd.isna(row["onset_lower"])
            earliest = "before the first time" if unknown else moment(row["onset_lower"], times)
            line += f"It reaches half that size at {_when(onset, times)} ({earliest} to {latest})."
        lines.append(line)
    return lines + _more(len(clear))


def summary(result: Comparison) -> str:
    """All the pairs in a few sentences."""
    ranked, (first, _) = result.ranked(), result.names
    clear, steady = ranked[ranked["clear"]], result._sides[0].steady
    line = _verdict(len(clear), len(ranked), "a clear difference", result.prob, steady)
    if len(clear) < 2:
        return line
    higher = (clear["mean"] > 0).sum()
    line += (
        f" In {first}, {higher:,} are higher and {len(clear) - higher:,} lower. Allowing for the "
        f"number of pairs leaves {clear['clear_jointly'].sum():,}."
    )
    counts = pd.concat([clear["a"], clear["b"]]).value_counts().head(3)
    if len(clear) > _TOLD:
        listed = ", ".join(f"{name} ({n})" for name, n in counts.items())
        line += f" The channels with the most are {listed}."
    return line


def of_levels(curves: Curves, level: Array, *, averaged: bool) -> str:
    """Of each pair's value, which may be its average over times and cells."""
    low, high = (
        f"{level[k]:{curves.quantity.style}} ({_pair(curves, k)})"
        for k in (level.argmin(), level.argmax())
    )
    found = (
        f"is {low}" if len(level) == 1 else f"runs from {low} to {high} over {len(level):,} pairs"
    )
    return f"The {'average ' * averaged}{curves.quantity.title} {found}."


def of_change(curves: Curves, told: int = _TOLD) -> list[str]:
    """Which pairs depart from their own average over time, with a sentence for ``told``."""
    curves, quantity = curves.affordable(), curves.quantity
    if curves.times is None or curves.steady:
        return _of_matrix(curves, told)
    turn = 2 * np.pi / quantity.span if quantity.circular else 0
    level = np.zeros((curves.chains, len(curves.draws), 1, len(curves.columns)), complex)
    for (_, columns), block in curves.blocks():
        block = np.exp(1j * turn * block) if turn else block
        level[..., columns] += block.sum(axis=2, keepdims=True) / len(curves.rows)
    departure, side = _against(curves, np.angle(level) / turn if turn else level.real)
    mean, clear = quantity.gathered(curves.mean(), 0), _clear(departure, side)
    lines = [_verdict(len(clear), len(curves.labels), "a clear change over time", PROB)]
    for k in clear[:told]:
        low, high = (
            f"({mean[at, k]:{quantity.style}}) at "
            f"{_when(moment(curves.times[at], curves.times), curves.times)}"
            for at in (mean[:, k].argmin(), mean[:, k].argmax())
        )
        lines.append(
            f"The {quantity.title} of {_pair(curves, k)} is lowest {low} and highest {high}."
        )
    if not clear.size:
        k = int(abs(mean.mean(axis=0)).argmax())
        lines.append(
            f"The strongest {quantity.title} is that of {_pair(curves, k)}, which averages "
            f"{mean[:, k].mean():{quantity.style}}."
        )
    return lines + _more(len(clear), told)


def of_slope(curves: Curves, covariate: str) -> list[str]:
    (slope, side), pointwise = _against(curves, np.zeros(1)), curves.band(PROB)
    clear, link, times = _clear(slope, side), f"a clear link with {covariate}", curves.times
    lines = [_verdict(len(clear), len(curves.labels), link, PROB, curves.steady)]
    for k in clear[:_TOLD]:
        at = abs(slope.mean[:, k] * side[:, k]).argmax()
        mean, lower, upper = (part[at, k] for part in pointwise)
        one = "One" if times is None else f"At {_when(moment(times[at], times), times)}, one"
        lines.append(
            f"{one} unit more of {covariate} goes with a change of {mean:+.2g} "
            f"({percent(PROB)} interval {lower:+.2g} to {upper:+.2g}) in the "
            f"{curves.quantity.title} of {_pair(curves, k)}."
        )
    return lines + _more(len(clear))


def _of_matrix(curves: Curves, told: int) -> list[str]:
    """For a static or steady fit."""
    quantity, band, pairs = curves.quantity, curves.band(PROB), count(len(curves.labels), "pair")
    if quantity.two_sided:
        shown, null = _clear(band, quantity.side(band)), quantity.null or "zero"
        first = (
            f"For {len(shown)} of {pairs}, the {percent(PROB)} credible interval excludes {null}."
        )
    else:
        shown = np.argsort(-band.mean[0], kind="stable")
        first = f"Of {pairs}, these have the largest {quantity.title}."
        if quantity.null is not None:
            first += (
                f" Its intervals exclude {quantity.null:g} even where there is nothing to find."
            )
    mean, lower, upper = (part[0] for part in band)
    return [first] + [
        f"The {quantity.title} of {_pair(curves, k)} is {mean[k]:{quantity.style}} "
        f"({lower[k]:{quantity.style}} to {upper[k]:{quantity.style}})."
        for k in shown[:told]
    ]


def of_test(term: str, rows: pd.DataFrame, times: Array | None) -> list[str]:
    """For one term of a detection's table, with the clearest pairs first."""
    found = rows[rows["p_familywise"] <= LEVEL]
    effect = "change over time" if term == "time" else f"effect of {term}"
    banded = "band" in rows and rows["band"].nunique() > 1
    pairs = count(len(rows), "pair") + " and bands" * banded
    searched = "times and " * bool(rows["start"].notna().any()) + "bands and " * banded
    if found.empty:
        return [
            f"The test finds no {effect} in any of {pairs} (smallest family-wise p = "
            f"{rows['p_familywise'].min():.2g}). That does not show that there is none."
        ]
    lines = [
        f"The test finds {'a' if term == 'time' else 'an'} {effect} in {len(found)} of {pairs}, "
        f"at p ≤ {LEVEL} corrected for all {searched}pairs."
    ]
    for row in found.head(_TOLD).itertuples():
        ends = [end for end in (row.start, row.end) if not pd.isna(end)]
        shown = [cell(end) if times is None else moment(end, times) for end in ends]
        stretch = f", strongest from {shown[0]} to {shown[1]}" if len(shown) == 2 else ""
        if len(set(shown)) == 1:
            stretch = f", strongest at {shown[0]}"
        pair = f"{row.a} with {row.b}" + (f", {row.band}" if "band" in rows else "")
        size = f" The effect ({row.levels}) is {row.effect:.2g}." * pd.notna(row.effect)
        lines.append(f"{pair}: p = {row.p_familywise:.2g}{stretch}.{size}")
    return lines + _more(len(found))


def _verdict(found: int, total: int, what: str, prob: float, steady: bool = False) -> str:
    how = f"by {percent(prob)} {'credible intervals' if steady else 'simultaneous credible bands'}"
    if found == 0:
        subject = "The pair does not show" if total == 1 else f"None of {total:,} pairs shows"
        return f"{subject} {what}, {how}. That does not show that there is none."
    return f"{found:,} of {count(total, 'pair')} show{'s' * (found == 1)} {what}, {how}."


def _more(found: int, told: int = _TOLD) -> list[str]:
    return [f"And {found - told:,} more."] * (found > told)


def _when(time: str, times: Array) -> str:
    return time if times.dtype.kind == "M" else f"time {time}"


def _pair(curves: Curves, column: Any) -> str:
    return " with ".join(curves.labels[column])


def _against(curves: Curves, level: Array) -> tuple[Band, Array]:
    """The simultaneous band of the curves less a level by draw and column, and its side of 0."""
    shape: Sequence[int] = (curves.chains, len(curves.draws), *curves.shape)
    steady = Curves.stored(np.broadcast_to(level, shape), curves.times, curves.labels)
    # Free of cost, the curves keep all their draws, and so stay paired with their levels.
    sides = replace(curves, cost=0.0), replace(steady, rows=0 * steady.rows)
    gap = Difference(*sides, paired=True)
    band = gap.summary(PROB)[1]
    return band, gap.quantity.side(band)


def _clear(band: Band, side: Array) -> Array:
    """The columns whose band excludes the null somewhere, from the largest effect down."""
    size = abs(band.mean * side).max(axis=0)
    return np.argsort(-size, kind="stable")[: np.count_nonzero(size)]
