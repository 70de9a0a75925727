"""What `detect` returns."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from stancorr.types import Array

from .networks import networks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEVEL = 0.05
_SHOWN = 5  # pairs of each term in the repr


class Finding(NamedTuple):
    """What one term does to one link."""

    evidence: Array  # (arrangement,), with the observed arrangement first
    strength: Array  # the effect in standard errors, on equal parts of the trial
    stretch: tuple[int, int] | None  # the first and last sample of the clearest, if sought
    levels: str
    effect: float


class Band(NamedTuple):
    """Each term's findings in one band, or with the name "" in the recording as it is."""

    name: str
    times: Array
    findings: Mapping[str, Sequence[Finding]]


class Detection:
    """The result of `detect`.

    Attributes
    ----------
    table
        A row for each term and pair of channels or sets ``a`` and ``b``, and for each ``band`` if
        there are frequencies. ``p`` is corrected for the search over time, and ``p_familywise``
        for the term's other pairs and bands too. ``start`` and ``end`` bound the stretch in which
        the effect is clearest, and ``effect`` is the difference of the ``levels`` there. Those
        describe the data and are no confidence statement; beside a large p they mean nothing.
    measure
        What was tested.
    methods
        For each term, its units and how they were rearranged.
    formula, seed
        What repeats the result.
    """

    def __init__(
        self,
        formula: str,
        measure: str,
        methods: Mapping[str, str],
        links: Sequence[tuple[str, str]],
        bands: Sequence[Band],
        seed: int,
    ) -> None:
        self.formula, self.measure, self.methods, self.seed = formula, measure, dict(methods), seed
        self._times = {band.name: band.times for band in bands}
        self._evidence, self._strength, tables = {}, {}, []
        for term in methods:
            found = [each for band in bands for each in band.findings[term]]
            self._evidence[term] = evidence = np.transpose([each.evidence for each in found])
            self._strength[term] = [each.strength for each in found]
            table = pd.concat([_rows(term, links, band) for band in bands], ignore_index=True)
            table.insert(3, "p", np.mean(evidence >= evidence[0], axis=0))
            table.insert(4, "p_familywise", familywise(evidence))
            tables.append(table)
        self.table = pd.concat(tables, ignore_index=True)

    def __repr__(self) -> str:
        what = "" if self.measure == "correlation" else f" (measure: {self.measure})"
        lines = [f"Detection of {self.formula!r}{what}"]
        for term, method in self.methods.items():
            rows = self._ranked(term)
            found = rows[rows["p_familywise"] <= LEVEL]
            unit = "pairs" if len(self._times) == 1 else "pairs and bands"
            lines.append(
                f"{term}: {len(found)} of {len(rows)} {unit} at p_familywise <= {LEVEL} ({method})"
            )
            if found.empty:
                lines.append(f"  the smallest p_familywise is {rows['p_familywise'].min():.3g}")
                continue
            shown = found.head(_SHOWN).drop(columns="term").dropna(axis=1, how="all")
            text = shown.to_string(index=False, float_format="{:.4g}".format)
            lines += [f"  {line}" for line in text.splitlines()]
            if len(found) > _SHOWN:
                lines.append(f"  and {len(found) - _SHOWN} more in .table")
        return "\n".join(lines)

    def networks(self, threshold: float = 0.01) -> pd.DataFrame:
        """Test connected groups of pairs as wholes, as the network-based statistic does.

        Pairs whose ``p`` is at most ``threshold`` are joined where they share a channel, within
        a band. Choose the threshold before you look.

        Returns
        -------
        DataFrame
            The rows of ``table`` that pass, with their ``network``, numbered from 1 in each term,
            and its ``p_network``. That is corrected for all of the term's networks, and speaks of
            the network alone, not of any one pair in it.
        """
        fewest = min(len(evidence) for evidence in self._evidence.values())
        if not 0 < threshold < 1:
            raise ValueError(f"threshold must lie between 0 and 1, but is {threshold!r}")
        if threshold * fewest < 1:
            warnings.warn(
                f"no p can be below {1 / fewest:.2g} with {fewest} arrangements, so no pair can "
                f"pass {threshold}. Raise the threshold, or the number of permutations",
                stacklevel=2,
            )
        parts = [self.table[:0].assign(network=0, p_network=0.0)]
        for term, evidence in self._evidence.items():
            rows = self._rows(term)
            bands = rows.get("band", rows["term"])
            ends = pd.MultiIndex.from_arrays([[*bands, *bands], [*rows["a"], *rows["b"]]])
            a, b = ends.factorize()[0].reshape(2, -1)
            for number, (pairs, p) in enumerate(networks(evidence, a, b, threshold), 1):
                parts.append(rows.iloc[pairs].assign(network=number, p_network=p))
        return pd.concat(parts[1:] or parts, ignore_index=True)

    def plot(self, *, level: float = LEVEL) -> Figure:
        """For each term, which pairs have ``p_familywise`` at most ``level``, and when."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, but is {level!r}")
        from stancorr.plots import detection

        panels = []
        for term, (band, times) in product(self.methods, self._times.items()):
            rows = self._ranked(term)
            rows = rows[rows["band"] == band] if band else rows
            strength = np.array([self._strength[term][row] for row in rows.index])
            panels.append(detection.Panel(term + f", {band}" * bool(band), rows, strength, times))
        return detection.overview(panels, level)

    def _rows(self, term: str) -> pd.DataFrame:
        return self.table[self.table["term"] == term].sort_index().reset_index(drop=True)

    def _ranked(self, term: str) -> pd.DataFrame:
        """A term's rows, the clearest first, with each one's number in the term as the index."""
        rows = self._rows(term)
        strongest = np.array([each.max() for each in self._strength[term]])
        return rows.iloc[np.lexsort((-strongest, rows["p"], rows["p_familywise"]))]


def _rows(term: str, links: Sequence[tuple[str, str]], band: Band) -> pd.DataFrame:
    found = band.findings[term]
    ends = np.array([each.stretch or (-1, -1) for each in found])
    a, b = np.array(links, object).T
    table = pd.DataFrame({"term": term, "a": a, "b": b})
    for name, places in zip(("start", "end"), ends.T, strict=True):
        table[name] = pd.Series(band.times[places]).where(places >= 0)
    table["levels"], table["effect"] = [f.levels for f in found], [f.effect for f in found]
    return table.assign(band=band.name) if band.name else table


def familywise(evidence: Array) -> Array:
    """Westfall and Young's step-down p: each pair against the largest of those no stronger."""
    order = np.argsort(evidence[0], kind="stable")
    largest = np.maximum.accumulate(evidence[:, order], axis=1)
    p = np.empty(len(order))
    p[order[::-1]] = np.maximum.accumulate(np.mean(largest >= largest[0], axis=0)[::-1])
    return p
