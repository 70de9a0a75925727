"""The precision H = K⁻¹ + S'FS of a Gaussian approximation to the posterior of some curves.

K is the curves' prior covariance. F is the likelihood's Fisher information, gathered at knots
(which S picks out) that are close enough together to resolve whatever the data can resolve.
H = C'C, where C stacks the prior's square root B on U'S, and F = U U'.
"""

from itertools import pairwise

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from stancorr.gp import kalman
from stancorr.gp.priors import DensePrior, MarkovPrior, Prior
from stancorr.jit import kernel
from stancorr.types import Array

Noise = tuple[Array, Array]  # shaped like the curves, and like the curves at the knots
MOST_ERROR = 0.05  # in a log density


class Information:
    """F, as one array (knot, size, size) for each block of curves.

    ``members`` lists every curve once, block after block.
    """

    def __init__(self, knots: Array, members: Array, blocks: list[Array]) -> None:
        self.knots, self.members, self.blocks = knots, members, blocks
        self.bounds = np.cumsum([0] + [block.shape[1] for block in blocks])
        roots = [np.linalg.cholesky(block) for block in blocks]
        self.roots = np.concatenate([root.ravel() for root in roots])
        self.log_det = sum(2 * np.log(np.diagonal(r, axis1=1, axis2=2)).sum() for r in roots)
        self.variances = [np.linalg.inv(block) for block in blocks]
        self.flat_variance = np.concatenate([variance.ravel() for variance in self.variances])


class Precision:
    """H. ``process`` names each curve's process."""

    def __init__(self, prior: Prior, process: Array, information: Information) -> None:
        self.prior, self._process, self._information = prior, process, information
        self._solver = (
            _MarkovSolver(prior, process, information)
            if isinstance(prior, MarkovPrior)
            else _DenseSolver(prior, process, information)
        )
        self.log_det = float(prior.log_det[process].sum() + information.log_det)
        self.gained = self._solver.log_det  # each block's share of the rest
        self.log_det += float(self.gained.sum())

    def solve(self, vector: Array) -> Array:
        return self._solver.solve(vector)

    def noise(self, rng: np.random.Generator, times: int) -> Noise:
        """Standard normals, which ``root_transposed`` turns into a draw from N(0, H)."""
        at_knots = len(self._information.knots), len(self._information.members)
        return rng.standard_normal((len(self._process), times)), rng.standard_normal(at_knots)

    def noise_of(self, residual: Array, rng: np.random.Generator) -> Noise:
        """Standard normals, given that ``draw`` turns them into ``residual`` (Matheron's rule)."""
        fresh = self.noise(rng, residual.shape[1])
        correction = self.root(residual - self.solve(self.root_transposed(fresh)))
        return fresh[0] + correction[0], fresh[1] + correction[1]

    def root(self, curves: Array) -> Noise:
        """C times the curves."""
        f = self._information
        observed = _observe(f.roots, f.bounds, f.members, f.knots, curves)
        return self._prior_root(curves), observed

    def log_gaussian(self, residual: Array) -> float:
        """The log density of N(0, H⁻¹), up to a constant that is the same for every prior."""
        prior, data = self.root(residual)
        return 0.5 * float(self.log_det - np.vdot(prior, prior) - np.vdot(data, data))

    def draw(self, noise: Noise) -> tuple[Array, float]:
        """The draw from N(0, H⁻¹) that ``noise`` gives, and its ``log_gaussian``.

        At absurd hyperparameters rounding ruins the solve, which raises ``LinAlgError``.
        """
        residual = self.solve(self.root_transposed(noise))
        prior, data = self.root(residual)
        squares = float(np.vdot(prior, prior) + np.vdot(data, data))
        # C H⁻¹ C' is a projection, so what it keeps of the noise is orthogonal to what it drops.
        kept = float(np.vdot(prior, noise[0]) + np.vdot(data, noise[1]))
        if not abs(squares - kept) < MOST_ERROR:
            raise np.linalg.LinAlgError("The precision is numerically singular.")
        return residual, 0.5 * (self.log_det - squares)

    def root_transposed(self, noise: Noise) -> Array:
        f = self._information
        out = self._prior_root_transposed(noise[0])
        _add_observed(f.roots, f.bounds, f.members, f.knots, noise[1], out)
        return out

    def _prior_root(self, curves: Array) -> Array:
        return self.prior.root(self._process, curves)

    def _prior_root_transposed(self, noise: Array) -> Array:
        return self.prior.root_transposed(self._process, noise)


class _MarkovSolver:
    def __init__(self, prior: MarkovPrior, process: Array, f: Information) -> None:
        reach, transition, noise = kalman.coarsen(prior.lattice, f.knots)
        shared = prior.amplitude, prior.level, process[f.members], f.bounds
        whiteners, gains, self.log_det = kalman.factor(transition, noise, *shared, f.flat_variance)
        self._parts = (
            prior.lattice,
            reach,
            transition,
            whiteners,
            gains,
            *shared,
            f.members,
            f.knots,
        )

    def solve(self, vector: Array) -> Array:
        return kalman.solve(*self._parts, vector)


class _DenseSolver:
    """H⁻¹ = K − K S' (F⁻¹ + S K S')⁻¹ S K."""

    def __init__(self, prior: DensePrior, process: Array, f: Information) -> None:
        self._prior, self._process = prior, process
        at_knots = [k[np.ix_(f.knots, f.knots)] for k in prior.covariance]
        count = len(f.knots)
        self._blocks = []
        for (lo, hi), variance in zip(pairwise(f.bounds), f.variances, strict=True):
            system = np.zeros((hi - lo, count, hi - lo, count))
            system[:, np.arange(count), :, np.arange(count)] = variance
            for i, g in enumerate(process[f.members[lo:hi]]):
                system[i, :, i, :] += at_knots[g]
            square = system.reshape((hi - lo) * count, -1)
            cells = np.ix_(f.members[lo:hi], f.knots)
            self._blocks.append((cells, cho_factor(square, check_finite=False)))
        self.log_det = np.array([2 * np.log(np.diag(c[0])).sum() for _, c in self._blocks])

    def solve(self, vector: Array) -> Array:
        free = self._prior.multiply(self._process, vector)
        pull = np.zeros_like(vector)
        for cells, factor in self._blocks:
            target = free[cells]
            solved = cho_solve(factor, target.ravel(), check_finite=False)
            pull[cells] = solved.reshape(target.shape)
        return free - self._prior.multiply(self._process, pull)


@kernel
def _observe(roots: Array, bounds: Array, members: Array, knots: Array, curves: Array) -> Array:
    out, at = np.zeros((knots.size, len(curves))), 0
    for block in range(bounds.size - 1):
        lo, size = bounds[block], bounds[block + 1] - bounds[block]
        root = roots[at : at + knots.size * size * size].reshape(knots.size, size, size)
        for j, n in enumerate(knots):
            row = out[j, lo : lo + size]
            for i in range(size):
                value = curves[members[lo + i], n]
                for k in range(i + 1):
                    row[k] += root[j, i, k] * value
        at += root.size
    return out


@kernel
def _add_observed(
    roots: Array, bounds: Array, members: Array, knots: Array, noise: Array, out: Array
) -> None:
    at = 0
    for block in range(bounds.size - 1):
        lo, size = bounds[block], bounds[block + 1] - bounds[block]
        root = roots[at : at + knots.size * size * size].reshape(knots.size, size, size)
        for j, n in enumerate(knots):
            row = noise[j, lo : lo + size]
            for i in range(size):
                value = 0.0
                for k in range(i + 1):
                    value += root[j, i, k] * row[k]
                out[members[lo + i], n] += value
        at += root.size
