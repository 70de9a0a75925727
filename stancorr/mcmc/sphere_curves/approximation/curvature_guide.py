"""Guides whose precision is the likelihood's own curvature.

Fisher information is the curvature that the model expects. In one long series that changes fast,
the data's own departs from it at hundreds of knots, so that long moves guided by the expectation
are rejected.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from stancorr.types import Array

from .guide import Guide, SeriesTarget, gather_at
from .laplace import Laplace
from .precision import Information, Precision

_NUDGE = 1e-6
_RANGE = (0.1, 10.0)  # of the observed curvature, relative to the expected
_TRUSTED_GAIN = 30.0  # a Newton step that promises more has left the quadratic region
_MOST_ROWS = 9  # each costs a gradient in every move
_LEAST_TIMES_A_KNOT = 10  # with fewer, the likelihood is too far from quadratic for this to help
_TOLERABLE_MISFIT = 30.0  # the sum of the squared relative errors of the expected curvature


class ObservedGuide(Guide):
    """The curvature at the reference. It needs the target's ``fast_gradient``."""

    def __init__(self, target: SeriesTarget, reference: Array, spread: Array | float) -> None:
        super().__init__(target, reference, spread)
        self._expected = self.information
        self.information = self._observe(self.frames.origin)

    @staticmethod
    def is_needed(target: SeriesTarget, laplace: Laplace) -> bool:
        """Whether it is likely to repay its cost."""
        rows = len(target.tangent_process)
        if target.fast_gradient is None or target.guide is not Guide or rows > _MOST_ROWS:
            return False
        guide = ObservedGuide(target, laplace.position, np.sqrt(np.diag(laplace.covariance)))
        if len(target.kernels.times) < _LEAST_TIMES_A_KNOT * len(guide.information.knots):
            return False
        ratios = (np.linalg.eigvalsh(ratio) for _, ratio in guide._ratios(guide.frames.origin))
        return sum(float(np.sum((values - 1) ** 2)) for values in ratios) > _TOLERABLE_MISFIT

    def _observe(self, centre: Array) -> Information:
        blocks = []
        for whiten, ratio in self._ratios(centre):
            values, vectors = np.linalg.eigh(ratio)
            root = np.linalg.solve(whiten.mT, vectors)
            blocks.append(root * np.clip(values, *_RANGE)[:, None] @ root.mT)
        return Information(self._expected.knots, self._expected.members, blocks)

    def _ratios(self, centre: Array) -> Iterator[tuple[Array, Array]]:
        """For each block, W with W'FW = I, and W' (observed curvature) W."""
        # Times are independent in the likelihood, so one difference gives a row at all times.
        expected, base = self._expected, self._force(centre)
        hessian = np.empty((centre.shape[1], len(centre), len(centre)))
        for row in range(len(centre)):
            nudged = centre.copy()
            nudged[row] += _NUDGE
            hessian[:, row] = (base - self._force(nudged)).T
        hessian = gather_at(expected.knots, self.target.kernels.times, hessian) / _NUDGE
        for lo, variance in zip(expected.bounds, expected.variances, strict=False):
            rows = expected.members[lo : lo + variance.shape[1]]
            whiten = np.linalg.cholesky(variance)
            ratio = whiten.mT @ hessian[:, rows][:, :, rows] @ whiten
            yield whiten, (ratio + ratio.mT) / 2

    def _force(self, coordinates: Array) -> Array:
        assert self.target.fast_gradient is not None
        point = np.empty_like(self.target.curves(self._buffer))
        self.frames.unchart(coordinates, point)
        gradient = np.empty_like(point)
        self.target.fast_gradient(point, self.reference[self.target.extras], gradient)
        return self.frames.force(point, gradient)


class RefittedGuide(ObservedGuide):
    """The curvature anew at each value of the hyperparameters, at three times the cost of a move.

    An outlier's curvature is unbounded under a normal likelihood, and depends on how closely the
    curves may follow it.
    """

    leaps = 3

    def __init__(self, target: SeriesTarget, reference: Array, spread: Array | float) -> None:
        super().__init__(target, reference, spread)
        self._plain = Guide(target, reference, spread)
        self._refit = lru_cache(3)(lambda key: self._laplace(np.frombuffer(key)))

    def precision(self, hyper: Array) -> Precision:
        return self._refit(hyper.tobytes())[1]

    def centre(self, hyper: Array) -> Array:
        return self._refit(hyper.tobytes())[0]

    def _laplace(self, hyper: Array) -> tuple[Array, Precision]:
        target, centre = self.target, self._plain.centre(hyper)
        prior = self._plain.precision(hyper).prior
        precision = Precision(prior, target.tangent_process, self._observe(centre))
        position, _ = self.place(self.reference, hyper, centre)
        target.gradient(position, prior, self._buffer)
        force = self.frames.force(target.curves(position), target.curves(self._buffer))
        step = precision.solve(force)
        return centre + step if np.vdot(force, step) < 2 * _TRUSTED_GAIN else centre, precision
