"""Draws of curves that are read a block at a time, whether they are stored or computed.

Every table, matrix, plot and comparison gets its draws through `Curves`, so none of them needs
all the pairs of all the draws in memory.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stancorr.quantities import Band, Label, Quantity, named
from stancorr.types import Array

from .mixing import Mixing, mixing_of
from .summaries import band, is_fixed, spans

# From a slice of each chain's draws, and places of rows and of columns, to the values
# (chain, draw, row, column).
Reader = Callable[[slice, Array, Array], Array]

# A request that would compute more values than this uses fewer draws, down to LEAST_DRAWS.
MOST_VALUES = 2**28
LEAST_DRAWS = 400
# Enough draws to rank curves, or to place a faint line.
_GLANCE = 64
_ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Curves:
    """Draws (chain, draw, time, column), where a column is a pair or a channel.

    Attributes
    ----------
    draws, rows, columns
        Which of the reader's draws, rows and columns these curves are. Several times share a row
        if the model's grid is coarser than the data's.
    times
        None for a static or steady fit, which has one row.
    cost
        The work of making one value, in products of two loadings. Stored values cost nothing.
    whole_rows
        Whether the reader is quickest for all columns at a few times, or else the reverse.
    tags
        The levels of a study's factors to which the curves belong.
    known_mixing
        Gives ESS and R-hat for all the reader's times and columns, if a fit keeps them.
    """

    reader: Reader
    chains: int
    draws: range
    rows: Array
    columns: Array
    times: Array | None
    labels: Sequence[Label]
    cost: float = 0.0
    whole_rows: bool = True
    tags: Mapping[str, Any] = field(default_factory=dict)
    known_mixing: Callable[[], Sequence[Array]] | None = None
    quantity: Quantity = field(default_factory=partial(named, "correlation"))

    @classmethod
    def computed(
        cls,
        reader: Reader,
        samples: Sequence[int],
        times: Array | None,
        labels: Sequence[Label],
        rows: Array | None = None,
        **options: Any,
    ) -> "Curves":
        rows = np.arange(1 if times is None else len(times)) if rows is None else rows
        columns = np.arange(len(labels))
        return cls(reader, samples[0], range(samples[1]), rows, columns, times, labels, **options)

    @classmethod
    def stored(
        cls, draws: Array, times: Array | None, labels: Sequence[Label], **options: Any
    ) -> "Curves":
        """From an array (chain, draw, time, column)."""
        return cls.computed(partial(take, draws), draws.shape[:2], times, labels, **options)

    def derive(self, reader: Reader, labels: Sequence[Label], **options: Any) -> "Curves":
        """Other curves at the same times, whose reader takes draws and rows as `fetch` does."""
        kept = ("cost", "whole_rows", "tags", "quantity")
        options = {name: getattr(self, name) for name in kept} | options
        samples = (self.chains, len(self.draws))
        return self.computed(reader, samples, self.times, labels, self.rows, **options)

    @property
    def count(self) -> int:
        """The number of draws in all chains."""
        return self.chains * len(self.draws)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    @property
    def steady(self) -> bool:
        """Whether there is no time axis to speak of."""
        return len(self.rows) == 1

    def read(self, draws: slice, times: Array | slice, columns: Array | slice) -> Array:
        """One block, which the caller must not change."""
        return self.fetch(draws, self.rows[times], columns)

    def fetch(self, draws: slice, rows: Array, columns: Array | slice) -> Array:
        """Like `read`, but of the reader's own rows."""
        kept = self.draws[draws]
        return self.reader(slice(kept.start, kept.stop, kept.step), rows, self.columns[columns])

    def pick(self, columns: Sequence[int] | Array) -> "Curves":
        labels = [self.labels[k] for k in columns]
        return replace(self, columns=self.columns[np.asarray(columns)], labels=labels)

    def at(self, rows: Array) -> "Curves":
        times = None if self.times is None else self.times[rows]
        return replace(self, rows=self.rows[rows], times=times)

    def thinned(self, count: float) -> "Curves":
        """With evenly spaced draws, at least ``count`` in all if there are so many."""
        step = int(self.count // count)
        return self if step < 2 else replace(self, draws=self.draws[::step], known_mixing=None)

    def glance(self) -> "Curves":
        """With few draws, unless they are free."""
        return self.thinned(_GLANCE) if self.cost else self

    def affordable(self) -> "Curves":
        """Thinned, if computing every draw would take minutes."""
        work = self.cost * len(np.unique(self.rows)) * len(self.columns)
        return self.thinned(max(MOST_VALUES / work, LEAST_DRAWS)) if work else self

    def column_spans(self) -> Iterator[slice]:
        """Groups of columns, of which one time fits in memory with room to spare."""
        each = self.count // 16 if self.whole_rows else self.count * min(len(self.rows), 16)
        return spans(len(self.columns), each)

    def time_spans(self, columns: slice) -> Iterator[slice]:
        return spans(len(self.rows), self.count * len(self.columns[columns]))

    def blocks(self) -> Iterator[tuple[tuple[slice, slice], Array]]:
        """Every draw of a few cells at a time, with their place in (time, column)."""
        for columns in self.column_spans():
            for times in self.time_spans(columns):
                yield (times, columns), self.read(_ALL, times, columns)

    def summarise(self, statistics: Callable[[Array], Sequence[Array]]) -> Array:
        """Statistics (statistic, time, column) over every draw, computed once for each row."""
        rows, repeats = np.unique(self.rows, return_inverse=True)
        distinct, result = replace(self, rows=rows, times=None), None
        for (times, columns), block in distinct.blocks():
            values = statistics(self.quantity.gathered(block, (0, 1)))
            result = np.empty((len(values), *distinct.shape)) if result is None else result
            result[:, times, columns] = values
        assert result is not None
        return result[:, repeats]

    def moments(self) -> Array:
        """The mean and sd (2, time, column)."""
        return self.summarise(lambda block: (_mean(block), block.std(axis=(0, 1))))

    def mean(self) -> Array:
        return self.affordable().summarise(lambda block: [_mean(block)])[0]

    def band(self, prob: float) -> Band:
        return Band(*self.affordable().summarise(partial(band, prob=prob)))

    def table(self, prob: float, *, mixing: bool = True) -> pd.DataFrame:
        """A row for each time and column: labels, mean, lower, upper, and perhaps diagnostics."""
        if not mixing:
            return self.labelled(self.band(prob)._asdict())
        if self.known_mixing is None or self.quantity.circular:
            values = list(self.affordable().summarise(lambda x: (*band(x, prob), *diagnose(x))))
        else:
            where = np.ix_(self.rows, self.columns)
            values = [*self.band(prob), *(part[where] for part in self.known_mixing())]
        return self.labelled(
            dict(zip((*Band._fields, "ess_bulk", "r_hat"), values[:5], strict=True))
        )

    def names(self) -> dict[str, Array]:
        """The labels as columns of a table."""
        sides = np.array(self.labels, object).T
        return dict(zip(("a", "b") if len(sides) == 2 else ("channel",), sides, strict=True))

    def labelled(self, values: Mapping[str, Array]) -> pd.DataFrame:
        """Put the tags, times and labels beside arrays (time, column)."""
        length, width = self.shape
        table: dict[str, Any] = dict(self.tags)
        if self.times is not None:
            table["time"] = np.repeat(self.times, width)
        table |= {name: np.tile(side, length) for name, side in self.names().items()}
        return pd.DataFrame(table | {name: np.ravel(cells) for name, cells in values.items()})


def _mean(block: Array) -> Array:
    return block.mean(axis=(0, 1), dtype=float)


def diagnose(draws: Array) -> Mixing:
    """ESS and R-hat, which are NaN for a plug-in."""
    return mixing_of(draws[:1, :1] if is_fixed(draws) else draws)


def take(values: Array, draws: slice, rows: Array, columns: Array) -> Array:
    """The `Reader` of an array. It copies no more than the block, and nothing if it can."""
    if is_fixed(values):
        shape = (len(values), len(range(values.shape[1])[draws]), len(rows), len(columns))
        return np.broadcast_to(values[0, 0][np.ix_(rows, columns)], shape)
    times, across = _as_slice(rows), _as_slice(columns)
    if not isinstance(times, slice) and not isinstance(across, slice):
        times = rows[:, None]
    return values[:, draws, times, across]


def _as_slice(places: Array) -> Array | slice:
    return slice(places[0], places[-1] + 1) if (np.diff(places) == 1).all() else places


def combine(formula: Callable[..., Array], parts: Sequence[Curves], **options: Any) -> Curves:
    """A function of curves that share their draws, times and columns, draw by draw."""
    options.setdefault("cost", sum(part.cost for part in parts))
    return parts[0].derive(partial(_combine, formula, parts), parts[0].labels, **options)


def _combine(formula: Callable[..., Array], parts: Sequence[Curves], *where: Any) -> Array:
    return formula(*(part.fetch(*where) for part in parts))


def average(parts: Sequence[Curves]) -> Curves:
    if len(parts) == 1:
        return replace(parts[0], tags={})
    return combine(partial(_average, parts[0].quantity), parts, tags={})


def _average(quantity: Quantity, *blocks: Array) -> Array:
    return quantity.gathered(np.array(blocks), 0).mean(axis=0)


def clearest(cells: Sequence[Curves], count: int, *, from_null: bool = False) -> tuple[Array, str]:
    """The columns that vary most over times and cells against their uncertainty, and a caption.

    With ``from_null``, or with nothing to vary over, it is those that lie farthest from the null.
    """
    mean, sd = np.concatenate([each.glance().moments() for each in cells], axis=1)
    quantity, labels = cells[0].quantity, cells[0].labels
    signal, what = quantity.gathered(mean, 0).std(axis=0), "change most clearly"
    if from_null or len(mean) == 1:
        signal, what = abs(mean - (quantity.null or 0)).max(axis=0), "stand out most clearly"
    noise = np.maximum(sd.mean(axis=0), np.finfo(float).tiny ** 0.5)
    noun = "pairs" if len(labels[0]) == 2 else "channels"
    chosen = np.sort(np.argsort(-signal / noise, kind="stable")[:count])
    return chosen, f"the {count} of {len(labels)} {noun} that {what}"
