"""What a fit, a comparison or a test found, in plain sentences."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stancorr.results.comparison import Comparison
from stancorr.results.curves import Curves
from stancorr.results.difference import Difference
from stancorr.results.summaries import Band
from stancorr.types import Array

from .canvas import percent
from .markup import cell

PROB = 0.95
LEVEL = 0.05
# How many pairs get a sentence of their own.
_TOLD = 5


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def moment(time: Any, times: Array) -> str:
    """A time, with no more digits than the grid ``times`` can resolve."""
    step = np.diff(times).min() if len(times) > 1 else None
    if times.dtype.kind == "M":
        stamp = pd.Timestamp(time)
        if step is not None:
            seconds = step / np.timedelta64(1, "s")
            whole = (times == times.astype("datetime64[D]")).all()
            stamp = stamp.round("D" if whole else "s" if seconds >= 1 else "us")
        return cell(stamp)
    digits = 6 if step is None else max(0, int(np.ceil(-np.log10(step) - 1e-6)) + 1)
    return f"{round(float(time), digits) + 0.0:.12g}"


def of_comparison(result: Comparison, timing: pd.DataFrame) -> list[str]:
    times, (first, second) = result._times, result.names
    clear = timing[timing["clear"]].sort_values("peak", key=abs, ascending=False)
    lines = [_verdict(len(clear), len(timing), "a clear difference", result.prob)]
    for row in clear.head(_TOLD).to_dict("records"):
        sign = np.sign(row["peak"])
        low, high = sorted(sign * np.array([row["peak_lower"], row["peak_upper"]]))
        peak, *span = (moment(row[f"peak_time{end}"], times) for end in ("", "_lower", "_upper"))
        line = (
            f"The {result._quantity} of {row['a']} with {row['b']} is "
            f"{'higher' if sign > 0 else 'lower'} in {first} than in {second}, by up to "
            f"{abs(row['peak']):.2f} ({percent(result.prob)} interval {low:.2f} to {high:.2f}) at "
            f"{_when(peak, times)} ({span[0]} to {span[1]}). "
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


def of_change(curves: Curves, told: int = _TOLD) -> list[str]:
    """Which pairs depart from their own average over time, with a sentence for ``told``."""
    curves = curves.affordable()
    assert curves.times is not None
    level = np.zeros((curves.chains, len(curves.draws), 1, len(curves.columns)))
    for (_, columns), block in curves.blocks():
        level[..., columns] += block.sum(axis=2, keepdims=True) / len(curves.rows)
    departure = _against(curves, level)
    mean, clear = curves.mean(), _clear(departure)
    lines = [_verdict(len(clear), len(curves.labels), "a clear change over time", PROB)]
    for k in clear[:told]:
        low, high = (
            f"({mean[at, k]:.2f}) at {_when(moment(curves.times[at], curves.times), curves.times)}"
            for at in (mean[:, k].argmin(), mean[:, k].argmax())
        )
        lines.append(f"The correlation of {_pair(curves, k)} is lowest {low} and highest {high}.")
    if not clear.size:
        k = int(abs(mean.mean(axis=0)).argmax())
        lines.append(
            f"The strongest correlation is that of {_pair(curves, k)}, which averages "
            f"{mean[:, k].mean():.2f}."
        )
    return lines + _more(len(clear), told)


def of_slope(curves: Curves, covariate: str) -> list[str]:
    assert curves.times is not None
    slope, pointwise = _against(curves, np.zeros(1)), curves.band(PROB)
    clear = _clear(slope)
    lines = [_verdict(len(clear), len(curves.labels), f"a clear link with {covariate}", PROB)]
    for k in clear[:_TOLD]:
        at = (abs(slope.mean[:, k]) * _excludes_zero(slope)[:, k]).argmax()
        mean, lower, upper = (part[at, k] for part in pointwise)
        time = _when(moment(curves.times[at], curves.times), curves.times)
        lines.append(
            f"At {time}, one unit more of {covariate} goes with a change of {mean:+.2g} "
            f"({percent(PROB)} interval {lower:+.2g} to {upper:+.2g}) in the correlation of "
            f"{_pair(curves, k)}."
        )
    return lines


def of_matrix(table: pd.DataFrame) -> list[str]:
    """For the table of a static fit."""
    clear = table[(table["lower"] > 0) | (table["upper"] < 0)]
    strongest = clear.sort_values("mean", key=abs, ascending=False).head(_TOLD)
    return [
        f"For {len(clear)} of {count(len(table), 'pair')}, the {percent(PROB)} credible interval "
        "excludes zero.",
        *(
            f"The correlation of {row.a} with {row.b} is {row.mean:.2f} ({row.lower:.2f} to "
            f"{row.upper:.2f})."
            for row in strongest.itertuples()
        ),
    ]


def of_test(term: str, rows: pd.DataFrame, times: Array | None) -> list[str]:
    """For one term of a detection's table, with the clearest pairs first."""
    found = rows[rows["p_familywise"] <= LEVEL]
    effect = "change over time" if term == "time" else f"effect of {term}"
    pairs = count(len(rows), "pair")
    if found.empty:
        return [
            f"The test finds no {effect} in any of {pairs} (smallest family-wise p = "
            f"{rows['p_familywise'].min():.2g}). That does not show that there is none."
        ]
    lines = [
        f"The test finds {'a' if term == 'time' else 'an'} {effect} in {len(found)} of {pairs}, "
        f"at p ≤ {LEVEL} corrected for all times and pairs."
    ]
    for row in found.head(_TOLD).itertuples():
        ends = [end for end in (row.start, row.end) if not pd.isna(end)]
        shown = [cell(end) if times is None else moment(end, times) for end in ends]
        stretch = f", strongest from {shown[0]} to {shown[1]}" if len(shown) == 2 else ""
        if len(set(shown)) == 1:
            stretch = f", strongest at {shown[0]}"
        lines.append(f"{row.a} with {row.b}: p = {row.p_familywise:.2g}{stretch}.")
    return lines + _more(len(found))


def _verdict(found: int, total: int, what: str, prob: float) -> str:
    how = f"by {percent(prob)} simultaneous credible bands"
    if found == 0:
        subject = "The pair does not show" if total == 1 else f"None of {total:,} pairs shows"
        return f"{subject} {what}, {how}. That does not show that there is none."
    return f"{found:,} of {count(total, 'pair')} show{'s' * (found == 1)} {what}, {how}."


def _more(found: int, told: int = _TOLD) -> list[str]:
    return [f"And {found - told:,} more."] * (found > told)


def _when(time: str, times: Array) -> str:
    return time if times.dtype.kind == "M" else f"time {time}"


def _pair(curves: Curves, column: int) -> str:
    return " with ".join(curves.labels[column])


def _against(curves: Curves, level: Array) -> Band:
    """The simultaneous band of the curves less a level, which may differ by draw and column."""
    shape: Sequence[int] = (curves.chains, len(curves.draws), *curves.shape)
    steady = Curves.stored(np.broadcast_to(level, shape), curves.times, curves.labels)
    # Free of cost, the curves keep all their draws, and so stay paired with their levels.
    sides = replace(curves, cost=0.0), replace(steady, rows=0 * steady.rows)
    return Difference(*sides, paired=True).summary(PROB)[1]


def _excludes_zero(band: Band) -> Array:
    # Rounding alone must not make a constant curve differ from its own average.
    return (band.lower > 1e-12) | (band.upper < -1e-12)


def _clear(band: Band) -> Array:
    """The columns whose band excludes zero somewhere, from the largest effect down."""
    size = (abs(band.mean) * _excludes_zero(band)).max(axis=0)
    return np.argsort(-size, kind="stable")[: np.count_nonzero(size)]
