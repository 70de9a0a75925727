"""The draws of several chains, as they come in."""

import copy
from collections.abc import Iterator

import numpy as np

from stancorr.types import Array

from .segment import Chain, Limits, Segment

# Even quick chains take turns, so that all have draws to show when a run is interrupted.
_MIN_SEGMENTS = 8


class Trace:
    """The chains' latest states, and their draws in arrays that are allocated once.

    Each chain runs ``thin`` iterations for each draw, and keeps the last. The statistics are
    small, and are held for every iteration.
    """

    def __init__(self, chains: list[Chain], tune: int, draws: int) -> None:
        self.chains, self.tune, self.thin = chains, tune, 1
        self.shape = (len(chains), draws)
        self.draws: dict[str, Array] = {}
        self.stats: dict[str, Array] = {}
        self.cpu_seconds, self.wall_seconds = [0.0] * len(chains), 0.0

    @property
    def length(self) -> int:
        return self.tune + self.thin * self.shape[1]

    @property
    def iterations(self) -> int:
        return sum(chain.iteration for chain in self.chains)

    def unfinished(self) -> list[Chain]:
        """Those furthest behind come first, so that the chains stay level and end together."""
        waiting = [chain for chain in self.chains if chain.iteration < self.length]
        return sorted(waiting, key=lambda chain: chain.iteration)

    def limits(self, chain: Chain, seconds: float) -> Limits:
        stop = chain.iteration + -(-self.length // _MIN_SEGMENTS)
        return Limits(self.tune, min(stop, self.length), seconds, self.thin)

    def add(self, segment: Segment) -> None:
        """A segment without a state adds only its draws."""
        number, end = segment.chain.number, segment.chain.iteration - self.tune
        for name, values in segment.draws.items():
            if name not in self.draws:
                self.draws[name] = np.empty(self.shape + values.shape[1:], values.dtype)
            self.draws[name][number, end // self.thin - len(values) : end // self.thin] = values
        for name, values in segment.stats.items():
            if name not in self.stats:
                self.stats[name] = np.full((len(self.chains), self.length - self.tune), np.nan)
            self.stats[name][number, end - len(values) : end] = values
        self.cpu_seconds[number] += segment.cpu_seconds
        # Last, so that an interrupt above leaves the chain at draws that it really has.
        if segment.chain.state is not None:
            self.chains[number] = segment.chain

    def segments(self) -> Iterator[Segment]:
        """Each chain so far, as one segment."""
        for number, chain in enumerate(self.chains):
            end = max(chain.iteration - self.tune, 0)
            draws = {name: x[number, : end // self.thin] for name, x in self.draws.items()}
            stats = {name: x[number, :end] for name, x in self.stats.items()}
            yield Segment(chain, draws, stats, self.cpu_seconds[number])

    def doubled(self) -> "Trace":
        """A trace of twice the length, half filled with a copy of every second draw."""
        longer = copy.copy(self)
        longer.thin, longer.chains = 2 * self.thin, list(self.chains)
        longer.draws, longer.stats, longer.cpu_seconds = {}, {}, [0.0] * len(self.chains)
        for segment in self.segments():
            longer.add(segment._replace(draws={k: x[1::2] for k, x in segment.draws.items()}))
        return longer

    def level(self) -> tuple[dict[str, Array], dict[str, Array]]:
        """The draws that every chain has reached, and their statistics.

        Steps and divergences count over all of a draw's iterations, so thinning hides none.
        """
        kept = (min(chain.iteration for chain in self.chains) - self.tune) // self.thin
        if kept < 1:
            raise KeyboardInterrupt("Interrupted during warm-up, before there were draws to keep.")
        spans = {
            name: self.stats[name][:, : kept * self.thin].reshape(-1, kept, self.thin)
            for name in sorted(self.stats)
        }
        stats = {name: values[..., -1].copy() for name, values in spans.items()}
        stats["diverging"] = (spans["diverging"] > 0).sum(axis=-1) > 0
        stats["n_steps"] = spans["n_steps"].sum(axis=-1).astype(np.int64)
        return {name: values[:, :kept] for name, values in self.draws.items()}, stats
