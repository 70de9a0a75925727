"""A guide that follows the spheres' bend, for kernels as smooth as the squared exponential.

Such a kernel allows a curve almost nothing above some frequency, and it asks that of every entry
of a unit row: of sin θ(t) and of cos θ(t). The other guides ask it of θ(t), and miss the posterior
by many nats, differently at each length scale. This one takes the prior's precision through the
chart's derivative J, as J'K⁻¹J, at the mode that belongs to each value of the hyperparameters.
"""

from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.linalg import lapack

from stancorr.gp.priors import DensePrior
from stancorr.types import Array

from .guide import Guide, SeriesTarget, newton
from .precision import Information, Precision

_MOST_STEPS = 8
_SMALL_GAIN = 0.5
_STALE = 0.05  # the turn of a row, in radians, after which H is factorised again
_MOST_WORK = 3e9  # the sum of the cubes of the systems' sizes: about 50 ms


class BentPrecision(Precision):
    """H = J'K⁻¹J + F, factorised in full. ``bend`` is J, shaped (row, tangent row, time)."""

    def __init__(self, prior: DensePrior, process: Array, f: Information, bend: Array) -> None:
        self.prior, self._process, self._information, self.bend = prior, process, f, bend
        self._factors, self.log_det = [], 0.0
        times, moves = bend.shape[2], np.asarray(bend.any(axis=2))
        for (lo, hi), block in zip(pairwise(f.bounds), f.blocks, strict=True):
            rows = f.members[lo:hi]
            system = np.zeros((hi - lo, times, hi - lo, times))
            for i, p in enumerate(rows):
                for j, q in enumerate(rows[: i + 1]):
                    if (both := (moves[:, p] & moves[:, q]).nonzero()[0]).size:
                        overlap = bend[both, p].T @ bend[both, q]
                        np.multiply(prior.inverse[process[both[0]]], overlap, system[i, :, j])
            np.einsum("injn->nij", system)[...] += block
            square = system.reshape(len(rows) * times, -1).T
            factor, failed = lapack.dpotrf(square, overwrite_a=True, clean=False)
            if failed:
                raise np.linalg.LinAlgError("The precision is numerically singular.")
            self._factors.append((rows, factor))
            self.log_det += 2 * float(np.log(factor.diagonal()).sum())

    def solve(self, vector: Array) -> Array:
        out = np.empty_like(vector)
        for rows, factor in self._factors:
            out[rows] = lapack.dpotrs(factor, vector[rows].ravel())[0].reshape(len(rows), -1)
        return out

    def _prior_root(self, curves: Array) -> Array:
        return self.prior.root(self._process, np.einsum("apn,pn->an", self.bend, curves))

    def _prior_root_transposed(self, noise: Array) -> Array:
        return np.einsum("apn,an->pn", self.bend, self.prior.root_transposed(self._process, noise))


class BentGuide(Guide):
    every_time = True

    def __init__(self, target: SeriesTarget, reference: Array, spread: Array | float = 0.0) -> None:
        super().__init__(target, reference, spread)
        self._refit = lru_cache(3)(lambda key: self._gauss_newton(np.frombuffer(key)))

    @staticmethod
    def is_affordable(target: SeriesTarget, position: Array) -> bool:
        times = len(target.kernels.times)
        if target.kernels.is_markov or times**3 * len(target.tangent_process) > _MOST_WORK:
            return False
        sizes = np.diff(BentGuide(target, position).information.bounds) * float(times)
        return bool(np.sum(sizes**3) < _MOST_WORK)

    def precision(self, hyper: Array) -> Precision:
        return self._refit(hyper.tobytes())[1]

    def centre(self, hyper: Array) -> Array:
        return self._refit(hyper.tobytes())[0]

    def _gauss_newton(self, hyper: Array) -> tuple[Array, Precision]:
        target, prior = self.target, DensePrior(self.target.kernels, hyper)
        precision: BentPrecision | None = None

        def step(centre: Array) -> tuple[Array, Array] | None:
            nonlocal precision
            position, _ = self.place(self.reference, hyper, centre)
            bend = self.frames.derivative(centre)
            if precision is None or np.abs(bend - precision.bend).max() > _STALE:
                precision = BentPrecision(prior, target.process, self.information, bend)
            if not target.gradient(position, prior, self._buffer):
                return None
            force = np.einsum("apn,an->pn", bend, target.curves(self._buffer))
            return force, precision.solve(force)

        centre = newton(step, self.frames.origin, _MOST_STEPS, _SMALL_GAIN)
        assert precision is not None
        return centre, precision
