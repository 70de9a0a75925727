"""Which entries of the Cholesky factor are free: all of them, a band, or groups of channels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral

import numpy as np

from stancorr.types import Array

Groups = Sequence[Sequence[str | int]]


@dataclass(frozen=True)
class Structure:
    """Row i of the factor belongs to channel ``order[i]`` and holds columns ``first[i]`` to i."""

    order: Array
    first: Array

    @cached_property
    def sizes(self) -> Array:
        return np.arange(len(self.first)) - self.first + 1

    @cached_property
    def diagonal(self) -> Array:
        """Where each row ends, when the entries are stored row by row."""
        return np.cumsum(self.sizes) - 1

    @cached_property
    def entries(self) -> tuple[Array, Array]:
        """Row and column of each stored entry."""
        rows = np.repeat(np.arange(len(self.first)), self.sizes)
        return rows, rows - (self.diagonal[rows] - np.arange(len(rows)))

    @cached_property
    def pair_entries(self) -> Array:
        """The off-diagonal entries, sorted as ``numpy.tril_indices`` sorts the user's channels."""
        rows, cols = (self.order[index] for index in self.entries)
        ranked = np.lexsort((np.minimum(rows, cols), np.maximum(rows, cols)))
        return ranked[(rows != cols)[ranked]]

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """The pairs that may correlate, as the user's channel numbers, the larger first."""
        rows, cols = (self.order[index[self.pair_entries]] for index in self.entries)
        return np.maximum(rows, cols), np.minimum(rows, cols)

    @property
    def is_full(self) -> bool:
        return not self.first.any()

    @property
    def coupled(self) -> list[list[int]]:
        """The largest sets of channels that share a row."""
        ends = np.flatnonzero(np.diff(self.first, append=len(self.first)))
        return [self.order[self.first[i] : i + 1].tolist() for i in ends]


def build_structure(channels: Sequence[str], band: int | None, groups: Groups | None) -> Structure:
    """Channels in no group are independent of all others. A band applies within each group."""
    count = len(channels)
    if band is not None and (isinstance(band, bool) or not isinstance(band, Integral) or band < 2):
        raise ValueError(
            f"band must be a whole number from 2 up, but is {band!r}. It counts the diagonal: "
            "band=2 lets each channel correlate with its two neighbours."
        )
    members = [list(range(count))] if groups is None else _resolve(groups, channels)
    members += [[i] for i in sorted(set(range(count)).difference(*members))]
    lengths = [len(group) for group in members]
    if groups is not None and max(lengths) < 2:
        raise ValueError("No group has two channels, so there is no correlation to estimate.")
    first = np.repeat(np.cumsum(lengths) - lengths, lengths)
    if band is not None:
        first = np.maximum(first, np.arange(count) - band + 1)
    return Structure(np.concatenate(members).astype(np.int64), first.astype(np.int64))


def _resolve(groups: Groups, channels: Sequence[str]) -> list[list[int]]:
    members: list[list[int]] = []
    taken: set[int] = set()
    for group in groups:
        if isinstance(group, str | Integral) or len(group) == 0:
            raise ValueError(
                f"Each group must be a list of channels, but one is {group!r}. "
                "Write groups=[['a', 'b'], ['c', 'd']]."
            )
        members.append([])
        for channel in group:
            if isinstance(channel, str) and channel in channels:
                index = channels.index(channel)
            elif isinstance(channel, int | np.integer) and 0 <= channel < len(channels):
                index = int(channel)
            else:
                raise ValueError(
                    f"groups names {channel!r}, which is no channel. Use a number below "
                    f"{len(channels)} or one of: {', '.join(channels)}."
                )
            if index in taken:
                raise ValueError(f"groups lists {channels[index]!r} twice; keep it in one group.")
            taken.add(index)
            members[-1].append(index)
    return members
