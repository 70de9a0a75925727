"""What `detect` returns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from stancorr.types import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEVEL = 0.05
_SHOWN = 5  # pairs of each term in the repr


class Findings(NamedTuple):
    """One term's results, for the pairs in the order of `numpy.tril_indices`."""

    evidence: Array  # (arrangement, pair), with the observed arrangement first
    stretches: Array  # (pair, 2): the first and last sample of the clearest stretch
    strength: Array  # (pair, cell): the effect in standard errors, on equal parts of the trial
    method: str


class Detection:
    """The result of `detect`.

    Attributes
    ----------
    table
        A row for each term and pair of channels ``a`` and ``b``. ``p`` is corrected for the
        search over time, and ``p_familywise`` for the term's other pairs too. ``start`` and
        ``end`` bound the stretch in which the effect is clearest. They describe the data and
        are no confidence statement; beside a large p they mean nothing.
    methods
        For each term, its units and how they were rearranged.
    formula, seed
        What repeats the result.
    """

    def __init__(
        self,
        formula: str,
        findings: Mapping[str, Findings],
        times: Array,
        channels: tuple[str, ...],
        seed: int,
    ) -> None:
        self.formula, self.seed = formula, seed
        self.methods = {term: found.method for term, found in findings.items()}
        self._times, self._channels = times, channels
        self._strength = {term: found.strength for term, found in findings.items()}
        a, b = (np.array(channels, object)[index] for index in np.tril_indices(len(channels), -1))
        self.table = pd.concat(
            [
                pd.DataFrame(
                    {
                        "term": term,
                        "a": a,
                        "b": b,
                        "p": np.mean(found.evidence >= found.evidence[0], axis=0),
                        "p_familywise": familywise(found.evidence),
                        "start": times[found.stretches[:, 0]],
                        "end": times[found.stretches[:, 1]],
                    }
                )
                for term, found in findings.items()
            ],
            ignore_index=True,
        )

    def __repr__(self) -> str:
        lines = [f"Detection of {self.formula!r}"]
        for term, method in self.methods.items():
            rows = self._ranked(term)
            found = rows[rows["p_familywise"] <= LEVEL]
            lines.append(
                f"{term}: {len(found)} of {len(rows)} pairs at p_familywise <= {LEVEL} ({method})"
            )
            if found.empty:
                lines.append(f"  the smallest p_familywise is {rows['p_familywise'].min():.3g}")
                continue
            shown = found.head(_SHOWN).drop(columns="term")
            text = shown.to_string(index=False, float_format="{:.4g}".format)
            lines += [f"  {line}" for line in text.splitlines()]
            if len(found) > _SHOWN:
                lines.append(f"  and {len(found) - _SHOWN} more in .table")
        return "\n".join(lines)

    def plot(self, *, level: float = LEVEL) -> Figure:
        """For each term, which pairs have ``p_familywise`` at most ``level``, and when."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, but is {level!r}")
        from stancorr.plots import detection

        terms = {}
        for term, strength in self._strength.items():
            rows = self._ranked(term)
            terms[term] = (rows, strength[rows.index])
        return detection.overview(terms, self._times, self._channels, level)

    def _ranked(self, term: str) -> pd.DataFrame:
        """A term's rows, the clearest first, with each pair's number as the index."""
        rows = self.table[self.table["term"] == term].sort_index().reset_index(drop=True)
        order = np.lexsort((-self._strength[term].max(axis=1), rows["p"], rows["p_familywise"]))
        return rows.iloc[order]


def familywise(evidence: Array) -> Array:
    """Westfall and Young's step-down p: each pair against the largest of those no stronger."""
    order = np.argsort(evidence[0], kind="stable")
    largest = np.maximum.accumulate(evidence[:, order], axis=1)
    p = np.empty(len(order))
    p[order[::-1]] = np.maximum.accumulate(np.mean(largest >= largest[0], axis=0)[::-1])
    return p
