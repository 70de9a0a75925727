"""Where to propose episodes: a table, learnt in warm-up, of those that the data could support.

A draw from the prior seldom hits a brief episode, which would then be as slow to go as to come.
The table has a row of *cells* for each curve: boxes in size, width and centre, in that order. Sizes
and widths are in sds of their log-normal priors. A row holds the running sum of its cells' masses.
"""

import math

import numpy as np

from stancorr.gp.spectral import Spectrum, episode
from stancorr.jit import inner, light
from stancorr.jit.views import numbers, vectors, zeros
from stancorr.types import Array

from .hyperpriors import Hyperpriors
from .linear import PLACE, SIZE, SOFTNESS, SPAN, Terms
from .marginal import SMOOTH, Marginal

_SIZES, _LEAST_SIZE, _SIZE_STEP = 4, 0.2, 0.65
_WIDTHS, _LEAST_WIDTH, _WIDTH_STEP = 7, -3.5, 0.85
_CELLS = _SIZES * _WIDTHS  # for each centre
_VOLUME = _SIZE_STEP * _WIDTH_STEP / (2 * math.pi) ** 1.5


class Scout:
    """It adds to a table what one state of a chain says."""

    def __init__(self, terms: Terms, priors: Hyperpriors, owners: Array) -> None:
        at, count = terms.episode_at[owners[0], 0], terms.spectrum.count
        location, spread = (moment[at] for moment in priors.moments(priors.at(0.0)))
        sizes = _LEAST_SIZE + _SIZE_STEP * (np.arange(_SIZES) + 0.5)
        widths = _LEAST_WIDTH + _WIDTH_STEP * (np.arange(_WIDTHS) + 0.5)
        centres = (np.arange(count) + 0.5) / count
        places = (np.log(centres / (1 - centres)) - location[PLACE]) / spread[PLACE]
        squares = (sizes**2)[:, None, None] + (widths**2)[:, None] + places**2
        stretch = count * spread[PLACE] * centres * (1 - centres)
        self._log_prior = (np.log(_VOLUME / stretch) - squares / 2).reshape(_SIZES, -1)
        self._variances = np.exp(2 * (location[SIZE] + spread[SIZE] * sizes))[:, None]
        self._shapes, self._owners = zeros(_WIDTHS * count, terms.noise.shape[1]), owners
        softness = 1 / (1 + math.exp(-location[SOFTNESS]))
        spans = np.exp(location[SPAN] + spread[SPAN] * widths)
        _shape_all(terms.spectrum, spans, softness, self._shapes)
        self._squares = self._shapes**2

    def new_table(self, curves: int) -> Array:
        """One that holds a trace of the prior, so that no row is empty."""
        return np.tile(np.cumsum(1e-6 * np.exp(self._log_prior)), (curves, 1))

    def add(self, table: Array, marginal: Marginal, heights: Array, weight: float) -> None:
        """Add the guide's posterior of one more episode, as far as the data would see it.

        ``heights`` (owner, F, E) are those of the episodes that are there already.
        """
        owners, count = self._owners, heights.shape[1]
        left = marginal.left[owners, marginal.slot[owners, SMOOTH]]
        present = heights @ marginal.linear.shapes[owners, :-1]
        odds = np.broadcast_to(self._log_prior, (len(owners), *self._log_prior.shape))
        unseen = np.ones(())
        with np.errstate(all="ignore"):
            for f in range(count):
                pull = left[:, count, f] - (left[:, f:count, f] * present[:, f:]).sum(axis=1)
                pull -= (left[:, f, :f] * present[:, :f]).sum(axis=1)
                kept = 1 / (1 + self._variances * (left[:, f, f] @ self._squares.T)[:, None])
                gained = (pull @ self._shapes.T)[:, None] ** 2 * (self._variances / 2)
                odds, unseen = odds + gained * kept, unseen * kept
            largest = np.maximum(odds.max(axis=(1, 2), keepdims=True), 0)
            mass = np.exp(np.maximum(odds - largest, -50)) * np.sqrt(unseen) * (1 - unseen)
            sums = np.cumsum(mass.reshape(len(owners), -1), axis=1)
            sums *= weight / (sums[:, -1:] + np.exp(-largest[:, 0]))
        usable = np.isfinite(sums[:, -1])
        table[owners[usable]] += sums[usable]


@light
def _shape_all(spectrum: Spectrum, widths: Array, softness: float, out: Array) -> None:
    for k in range(len(out)):
        centre = (k % spectrum.count + 0.5) / spectrum.count
        width = numbers(widths)[k // spectrum.count]
        episode(spectrum, 1.0, centre, width, softness, vectors(out)[k])


@inner
def draw_birth(row: Array, choice: float, z: Array) -> tuple[float, float, float]:
    """A size, a width and a centre, from a uniform number and three normal ones."""
    count, low, high = len(row) // _CELLS, -1, len(row) - 1
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if row[middle] < choice * row[len(row) - 1] else (low, middle)
    size = high // count // _WIDTHS + _uniform(z[SIZE])
    width = high // count % _WIDTHS + _uniform(z[SPAN])
    centre = (high % count + _uniform(z[PLACE])) / count
    return _LEAST_SIZE + _SIZE_STEP * size, _LEAST_WIDTH + _WIDTH_STEP * width, centre


@inner
def _uniform(z: float) -> float:
    return 0.5 + 0.5 * math.erf(z / math.sqrt(2))


@inner
def birth_odds(
    row: Array, size: float, width: float, place: float, centre: float, spread: float
) -> float:
    """The density of `draw_birth` over the prior's. ``place`` is in its prior's sds, ``spread``."""
    count = len(row) // _CELLS
    s, w = (size - _LEAST_SIZE) / _SIZE_STEP, (width - _LEAST_WIDTH) / _WIDTH_STEP
    if not (0 < s < _SIZES and 0 < w < _WIDTHS and 0 < centre < 1):
        return 0.0
    cell = (int(s) * _WIDTHS + int(w)) * count + int(centre * count)
    mass = (row[cell] - (row[cell - 1] if cell else 0.0)) / row[len(row) - 1]
    stretch = count * spread * centre * (1 - centre)
    return mass * stretch / _VOLUME * math.exp((size * size + width * width + place * place) / 2)
