"""A Gibbs sampler for latent_factor.stan, after Fox and Dunson (2015).

Their scan draws the factors given the loadings, and the loadings given the factors. Each pins the
other to within the noise, and where an sd touches zero the noise must be tiny. So every scan also
moves the loadings and the scales by HMC, with the factors and ψ integrated out.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.linalg import block_diag, lapack

from stancorr.mcmc.adaptation import acceptance_probability
from stancorr.types import Array

_NOISE_RATE = 0.1  # of the gamma prior on each noise precision, whose shape is 1
_HALF = 0.75  # of the basis functions' domain


class Point(NamedTuple):
    """The loadings' coefficients are those of Θ ξ, so that ξ is integrated out."""

    loading: Array  # (channel, factor, function)
    log_noise: Array
    theta: Array  # (channel, dictionary)
    log_length: float


class Fitted(NamedTuple):
    """The posterior with the factors and ψ integrated out, and what it leaves for them."""

    log_density: float  # given Θ
    inverse: Array  # of the covariance, at each time
    curves: Array  # Λ (channel, factor, time)
    psi_factor: Array  # the Cholesky factor of the precision of ψ's coefficients
    psi_mean: Array


# Matrices have time as their last axis, so that NumPy's inner loops are long.
_times, _outer = partial(np.einsum, "ijn,jkn->ikn"), partial(np.einsum, "ijn,kjn->ikn")


def _invert(matrix: Array) -> tuple[Array, float]:
    """Inverses by the sweep operator, and the sum of the log determinants."""
    log_det = 0.0
    for i in range(len(matrix)):
        pivot, row = matrix[i, i], matrix[i] / matrix[i, i]
        matrix = matrix - matrix[:, i, None] * row
        matrix[i] = matrix[:, i] = row
        matrix[i, i], log_det = -1 / pivot, log_det + np.log(pivot).sum()
    return -matrix, log_det


class Chain:
    """``y`` is (trial, time, channel), and ``t`` runs from 0 to 1."""

    def __init__(
        self,
        y: Array,
        t: Array,
        dictionary: int,
        factors: int,
        basis: int,
        rng: np.random.Generator,
    ) -> None:
        self.rng = rng
        self.y, self.trials, channels = y.transpose(2, 0, 1).copy(), len(y), y.shape[2]
        self.mean = self.y.mean(axis=1, keepdims=True)
        self.squares = _outer(self.y, self.y)
        self.scatter = _outer(self.y - self.mean, self.y - self.mean)
        self.frequency = np.arange(1, basis + 1) * np.pi / (2 * _HALF)
        angle = (t - 0.5 + _HALF) * self.frequency[0]
        self.phi = np.sin(np.outer(angle, np.arange(1, basis + 1))) / math.sqrt(_HALF)
        # 2 sin(ax) sin(bx) = cos((a − b) x) − cos((a + b) x), so 2B + 1 sums give all B² products.
        self.cosines = np.cos(np.outer(angle, np.arange(2 * basis + 1))) / (2 * _HALF)
        k, a, j, b = np.indices((factors, basis, factors, basis)).reshape(4, -1)
        self.lags = (k * factors + j) * (2 * basis + 1) + np.array([abs(a - b), a + b + 2])
        log_length, theta = rng.normal(-2, 0.3), rng.normal(0, 0.3, (channels, dictionary))
        xi = rng.standard_normal((dictionary, factors, basis)) * self.spectrum(log_length)
        self.point = Point(np.tensordot(theta, xi, 1), np.full(channels, -1.0), theta, log_length)
        self.fitted, self.delta = self.fit(self.point), np.ones(dictionary)
        self.tuning = self._local_tuning() | {"step": np.array(0.05)}

    def spectrum(self, log_length: float) -> Array:
        """The prior sd of each coefficient of a Matérn 5/2 process."""
        rate = 5 * math.exp(-2 * log_length)
        return math.sqrt(298.1) * math.exp(-2.5 * log_length) * (rate + self.frequency**2) ** -1.5

    def fit(self, point: Point) -> Fitted:
        curves, identity = point.loading @ self.phi.T, np.eye(len(point.theta))[..., None]
        noise = identity * np.exp(2 * point.log_noise)[:, None]
        inverse, log_det = _invert(_outer(curves, curves) + noise)
        pull, psi_sd = self.trials * _times(inverse, curves), self._psi_sd(point)
        factor = self._factorise(_times(curves.swapaxes(0, 1), pull), psi_sd**-2)
        linear = ((pull * self.mean).sum(axis=0) @ self.phi).ravel()
        psi_mean = lapack.dpotrs(factor, linear)[0]
        value = -0.5 * (np.vdot(inverse, self.squares) - linear @ psi_mean + self.trials * log_det)
        value -= np.log(factor.diagonal() * psi_sd).sum()
        spectrum, rows = self.spectrum(point.log_length), point.theta @ point.theta.T
        white = (point.loading / spectrum).reshape(len(rows), -1)
        value -= 0.5 * np.vdot(white, np.linalg.solve(rows, white))
        value -= (
            white.size * np.log(spectrum).mean() + len(white.T) * np.linalg.slogdet(rows)[1] / 2
        )
        value -= np.sum(2 * point.log_noise + _NOISE_RATE * np.exp(-2 * point.log_noise))
        value -= 0.5 * (point.log_length + 1.5) ** 2
        return Fitted(value, inverse, curves, factor, psi_mean)

    def gradient(self, point: Point, fitted: Fitted) -> tuple[Array, Array]:
        """In the loadings and in `_scales`: the mean, over ψ, of the gradient given ψ."""
        _, inverse, curves, factor, psi_mean = fitted
        # ψ's covariance at each time, by the transpose of the sums in `_factorise`
        factors, upper = curves.shape[1], lapack.dpotri(factor)[0].T
        upper.flat[:: len(upper) + 1] /= 2
        size = factors**2 * self.cosines.shape[1]
        less, plus = (np.bincount(index, upper.ravel(), size) for index in self.lags)
        half = ((less - plus).reshape(factors**2, -1) @ self.cosines.T).reshape(
            factors, factors, -1
        )
        psi = psi_mean.reshape(1, factors, -1) @ self.phi.T
        miss, doubt = self.mean - _outer(curves, psi), _times(curves, half + half.swapaxes(0, 1))
        scatter = self.scatter + self.trials * (_outer(miss, miss) + _outer(doubt, curves))
        excess = _times(_times(inverse, scatter), inverse) - self.trials * inverse
        slope = _times(excess, curves) + self.trials * _times(inverse, miss * psi - doubt)
        spectrum = self.spectrum(point.log_length)
        rows = np.linalg.inv(point.theta @ point.theta.T)
        pull = np.einsum("ij,jkb->ikb", rows, point.loading) / spectrum**2
        # The derivatives in the log prior sd of each function, for the loadings and for ψ
        own = (pull * point.loading - 1).sum(axis=(0, 1))
        psi_own = (psi_mean**2 + 2 * upper.diagonal()) / self._psi_sd(point) ** 2 - 1
        psi_own, squares = (
            psi_own.reshape(factors, -1).sum(0),
            self.delta.cumprod() * point.theta**2,
        )
        rest = [
            own.sum() - 4 * np.sum(squares / (3 + squares)),
            (own + psi_own) @ self._spectrum_slope(point.log_length) - point.log_length - 1.5,
        ]
        noise = np.exp(2 * point.log_noise) * np.einsum("iin->i", excess)
        noise += 2 * _NOISE_RATE * np.exp(-2 * point.log_noise) - 2
        return slope @ self.phi - pull, np.concatenate([rest, noise])

    def scan(self, steps: int, gain: float) -> Array:
        """One iteration, which adapts if ``gain`` > 0. Returns a draw of ψ (time, factor)."""
        self.draw_loadings()
        self.draw_theta()
        self.tuning["step"] *= math.exp(gain * (self.trajectory(steps) - 0.75))
        for name, value in self._local_tuning().items() if gain else ():
            self.tuning[name] += gain / 2 * (value - self.tuning[name])
        return self.draw_psi()

    def draw_psi(self) -> Array:
        fitted = self.fitted
        noise = self.rng.standard_normal(len(fitted.psi_mean))
        draw = fitted.psi_mean + lapack.dtrtrs(fitted.psi_factor, noise)[0]
        return self.phi @ draw.reshape(fitted.curves.shape[1], -1).T

    def draw_loadings(self) -> None:
        """Fox and Dunson's steps: ψ, each trial's factors given ψ, and the loadings given those."""
        point, curves, psi = self.point, self.fitted.curves, self.draw_psi()
        sd, shape = np.exp(point.log_noise), point.loading.shape
        scaled, y = (np.moveaxis(x, 2, 0) / sd[:, None] for x in (curves, self.y))
        root = np.linalg.inv(np.linalg.cholesky(np.eye(shape[1]) + scaled.mT @ scaled))
        white = root @ (psi[..., None] + scaled.mT @ y)
        eta = root.mT @ (white + self.rng.standard_normal(white.shape))
        # In this basis the channels are independent, under the prior and the likelihood alike.
        variances, axes = np.linalg.eigh(point.theta @ point.theta.T / np.outer(sd, sd))
        linear = (np.moveaxis(axes.T @ y @ eta.mT, 0, 2) @ self.phi).reshape(len(sd), -1)
        prior = np.tile(self.spectrum(point.log_length) ** -2, shape[1])
        for row, variance in zip(linear, variances, strict=True):
            factor = self._factorise(np.moveaxis(eta @ eta.mT, 0, 2), prior / variance)
            white = lapack.dtrtrs(factor, row, trans=1)[0] + self.rng.standard_normal(len(row))
            row[:] = lapack.dtrtrs(factor, white)[0]
        self.point = point._replace(loading=(sd[:, None] * axes @ linear).reshape(shape))
        self.fitted = self.fit(self.point)

    def draw_theta(self) -> None:
        """Given the loadings, ΘΘ' is inverse-Wishart but for its prior, and rotations are free."""
        rng, theta = self.rng, self.point.theta
        white = (self.point.loading / self.spectrum(self.point.log_length)).reshape(len(theta), -1)
        freedom, size = white.shape[1] - theta.shape[1], theta.shape[1]
        root = np.linalg.cholesky(stats.invwishart.rvs(freedom, white @ white.T, random_state=rng))
        trial = root @ np.linalg.solve(np.linalg.cholesky(theta @ theta.T), theta)
        for _ in range(4):
            if -rng.exponential() < self._theta_prior(trial) - self._theta_prior(theta):
                theta = trial
            twist = rng.normal(0, rng.random() / size, (size, size))
            twist -= twist.T
            trial = theta @ np.linalg.solve(np.eye(size) + twist, np.eye(size) - twist)
        # Their steps for the multiplicative gamma prior, through each entry's own precision.
        squares = theta**2 * rng.gamma(2, 2 / (3 + self.delta.cumprod() * theta**2))
        for h in range(size):
            rate = 1 + 0.5 * np.sum(squares[:, h:] * self.delta.cumprod()[h:]) / self.delta[h]
            self.delta[h] = rng.gamma(2 + 0.5 * theta[:, h:].size) / rate
        self.point = self.point._replace(theta=theta)
        self.fitted = self.fit(self.point)

    def trajectory(self, steps: int) -> float:
        """HMC on the loadings, the noise and the scales. Returns the chance that it had."""
        start, fitted, rng, tuning = self.point, self.fitted, self.rng, self.tuning
        whiten, spread = np.linalg.inv(np.linalg.cholesky(tuning["precision"])), self._spread()
        # A coefficient follows its prior's sd as far as the data leave it to the prior.
        follow = np.diagonal(whiten.mT @ whiten, 0, 1, 2)[:, None] * tuning["prior"][:, None]
        exponents = np.array([follow, follow * self._spectrum_slope(tuning["scales"][1])])
        volume = exponents.sum(axis=(1, 2, 3)) * start.loading.shape[1] + [start.theta.size, 0]

        def stretch(scales: Array) -> Array:
            return np.exp(np.einsum("s,sikb->ikb", (scales - tuning["scales"])[:2], exponents))

        def energy(point: Point, fitted: Fitted) -> float:
            value = fitted.log_density + self._theta_prior(point.theta) + volume @ scales[:2]
            return 0.5 * (np.vdot(p, p) + q @ q) - value

        point, scales, step = start, _scales(start), tuning["step"] * rng.uniform(0.5, 1.2)
        p, q = rng.standard_normal(start.loading.shape), rng.standard_normal(len(scales))
        free, before = start.loading / stretch(scales), energy(start, fitted)
        for done in range(steps + 1):
            (slope, rest), kick = self.gradient(point, fitted), step / (1 + (done in (0, steps)))
            rest[:2] += volume + np.sum(exponents * slope * point.loading, axis=(1, 2, 3))
            p, q = p + kick * (slope * stretch(scales)) @ whiten.mT, q + kick * rest @ spread
            if not np.vdot(p, p) + q @ q < 1e5:
                return 0.0
            if done < steps:
                free, scales = free + step * p @ whiten, scales + step * spread @ q
                theta = start.theta * (np.exp(scales[0]) / np.linalg.norm(start.theta))
                point = Point(free * stretch(scales), scales[2:], theta, scales[1])
                fitted = self.fit(point)
        chance = acceptance_probability(before - energy(point, fitted))
        if rng.random() < chance:
            self.point, self.fitted = point, fitted
        return chance

    def _theta_prior(self, theta: Array) -> float:
        return -2 * np.log1p(self.delta.cumprod() * theta**2 / 3).sum()

    def _psi_sd(self, point: Point) -> Array:
        return np.tile(self.spectrum(point.log_length), point.loading.shape[1])

    def _factorise(self, blocks: Array, diagonal: Array) -> Array:
        """The upper Cholesky factor of diagonal + Σ_t blocks(t) ⊗ φ(t) φ(t)'."""
        sums = (blocks.reshape(-1, len(self.phi)) @ self.cosines).ravel()
        total = (sums.take(self.lags[0]) - sums.take(self.lags[1])).reshape(len(diagonal), -1)
        total.flat[:: len(total) + 1] += diagonal
        factor, failed = lapack.dpotrf(total.T, overwrite_a=True)
        return factor * np.nan if failed else factor

    def _local_tuning(self) -> dict[str, Array]:
        """The curvature at the present point, roughly."""
        point, precision = self.point, np.einsum("iin->in", self.fitted.inverse)
        rows = np.linalg.inv(point.theta @ point.theta.T).diagonal()
        prior = np.outer(rows, self.spectrum(point.log_length) ** -2)
        information = self.trials * (self.phi.T * precision[:, None]) @ self.phi
        share = np.exp(2 * point.log_noise)[:, None] * precision
        return {
            "prior": prior,
            "precision": information + prior[..., None] * np.eye(prior.shape[1]),
            "noise": 4 * _NOISE_RATE * np.exp(-2 * point.log_noise)
            + 2 * self.trials * np.sum(share**2, axis=1),
            "scales": _scales(point),
        }

    def _spread(self) -> Array:
        """The data fix the fast coefficients, so the size of Θ follows the length scale."""
        ridges = np.array([[1, 2], [0, 1]])
        scale = 2 / math.sqrt(self.point.loading.size)
        return block_diag(scale * ridges, np.diag(self.tuning["noise"] ** -0.5))

    def _spectrum_slope(self, log_length: float) -> Array:
        return 15 / (5 + self.frequency**2 * math.exp(2 * log_length)) - 2.5


def _scales(point: Point) -> Array:
    return np.concatenate(
        [[np.log(np.linalg.norm(point.theta)), point.log_length], point.log_noise]
    )
