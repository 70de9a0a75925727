"""Static posteriors by weighting exact prior draws. None of this uses the package's own code."""

import numpy as np
from mcse import assert_mean, assert_share
from scipy import special, stats

POLE = [np.eye(n)[-1] for n in range(1, 4)]


def paper_data(seed=2):
    """The paper's example: 20 observations with covariance (I + 11') / 11."""
    return np.random.default_rng(seed).multivariate_normal(np.zeros(3), (np.eye(3) + 1) / 11, 20)


def dirichlet_rows(alpha, diagonal):
    def draw(rng, n, count):
        squares = rng.dirichlet([alpha] * (n - 1) + [diagonal], count)
        return np.sqrt(squares) * rng.choice([-1, 1], squares.shape), np.zeros(count)

    return draw


def von_mises_fisher_rows(kappa, directions=POLE):
    def draw(rng, n, count):
        rows = stats.vonmises_fisher(directions[n - 1], kappa).rvs(count, random_state=rng)
        return rows, np.zeros(count)

    return draw


def weighted_rows(log_density):
    """Uniform rows, with the prior as their weight."""

    def draw(rng, n, count):
        rows = stats.uniform_direction(n).rvs(count, random_state=rng)
        return rows, log_density(rows)

    return draw


def from_rows(draw):
    def correlations(rng, count):
        factors, log_weight = np.zeros((count, 3, 3)), np.zeros(count)
        factors[:, 0, 0] = 1
        for n in (2, 3):
            factors[:, n - 1, :n], weight = draw(rng, n, count)
            log_weight += weight
        return factors @ factors.swapaxes(1, 2), log_weight

    return correlations


def lkj(eta):
    """Uniform on the cube, weighted by the determinant."""

    def correlations(rng, count):
        upper = np.triu(rng.uniform(-1, 1, (count, 3, 3)), 1)
        matrices = upper + upper.swapaxes(1, 2) + np.eye(3)
        matrices = matrices[np.linalg.det(matrices) > 0]
        return matrices, (eta - 1) * np.log(np.linalg.det(matrices))

    return correlations


def marginally_uniform(rng, count):
    return split(stats.invwishart(4, np.eye(3)).rvs(count, random_state=rng))[0], np.zeros(count)


def split(covariances):
    sd = np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1))
    return covariances / (sd[..., :, None] * sd[..., None, :]), sd


def log_likelihood(y, corr, sd):
    """Of zero-mean data, for 3 × 3 matrices, by cofactors."""
    a, b, c = corr[:, 1, 0], corr[:, 2, 0], corr[:, 2, 1]
    cofactors = np.array(
        [
            [1 - c * c, b * c - a, a * c - b],
            [b * c - a, 1 - b * b, a * b - c],
            [a * c - b, a * b - c, 1 - a * a],
        ]
    )
    det = 1 + 2 * a * b * c - a * a - b * b - c * c
    det[det < 1e-9] = np.nan  # Rounding has taken over, and the likelihood is nil.
    distance = np.einsum("ijn,ij,ni,nj->n", cofactors, y.T @ y, 1 / sd, 1 / sd) / det
    value = -len(y) * (np.log(det) / 2 + np.log(sd).sum(axis=1)) - distance / 2
    return np.nan_to_num(value, nan=-np.inf)


def effective_size(log_weight):
    weights = np.exp(log_weight - log_weight.max())
    return weights.sum() ** 2 / np.sum(weights**2)


def weighted_posterior(y, correlations, log_sd, size):
    """Draws of corr and sd with log weights, worth ``size`` draws. log sd ~ Normal(0, log_sd²).

    Correlations come from the prior, and sds from around the sample's.
    """
    rng = np.random.default_rng(3)

    def batch():
        corr, log_weight = correlations(rng, 50_000)
        z = rng.standard_t(7, (len(corr), 3))  # Heavy tails keep the weights bounded.
        log_sds = np.log(np.mean(y**2, axis=0)) / 2 + z / np.sqrt(1.5 * len(y))
        log_weight = log_weight + np.sum(4 * np.log1p(z**2 / 7) - (log_sds / log_sd) ** 2 / 2, 1)
        return corr, np.exp(log_sds), log_weight + log_likelihood(y, corr, np.exp(log_sds))

    return _gather(batch, size)


def _gather(batch, size):
    batches, total, squares = [], -np.inf, -np.inf
    while not batches or np.exp(2 * total - squares) < size:
        assert len(batches) < size / 30, "the reference's weights are too uneven"
        corr, sd, log_weight = batch()
        total = np.logaddexp(total, special.logsumexp(log_weight))
        squares = np.logaddexp(squares, special.logsumexp(2 * log_weight))
        kept = log_weight > log_weight.max() - 16
        batches.append((corr[kept], sd[kept], log_weight[kept]))
    return [np.concatenate(parts) for parts in zip(*batches, strict=True)]


def dirichlet_angles(alpha, diagonal):
    """For `polar_posterior`. The squared cosine of each angle has a Beta distribution."""

    def angle(a, b, sine_signs):
        logit = np.linspace(-150, 150, 6001)
        cos, sin = np.sqrt(special.expit(logit)), np.sqrt(special.expit(-logit))
        points = np.concatenate([c * cos + 1j * s * sin for c in (1, -1) for s in sine_signs])
        return points, np.tile(2 * a * np.log(cos) + 2 * b * np.log(sin), 2 * len(sine_signs))

    both = (1, -1)
    return angle(diagonal, alpha, both), angle(diagonal, 2 * alpha, [1]), angle(alpha, alpha, both)


def zonal_angles(log_density):
    """For `polar_posterior`, where a row's log density is a function of its last entry."""
    circle = np.exp(2j * np.pi * (np.arange(4000) + 0.5) / 4000)
    half = circle[:2000]
    polar = log_density(half.real) + np.log(half.imag)
    return (circle, log_density(circle.real)), (half, polar), (circle, np.zeros(4000))


def polar_posterior(y, angles, log_sd, size):
    """As `weighted_posterior`, for a prior so far from the data that its own draws would miss.

    ``angles`` holds fine grids, as exp(i angle) with log prior masses, for row 2's angle and for
    row 3's polar angle and azimuth. A few rounds tilt each grid towards its posterior.
    """
    rng, line = np.random.default_rng(3), np.linspace(-8, 8, 4001)
    grids = [*angles, *[(np.exp(log_sd * line), -(line**2) / 2)] * 3]
    masses = [special.softmax(log_mass) for _, log_mass in grids]
    bins = [np.rint(10 * (np.angle(points) + np.pi)).astype(int) for points, _ in angles]
    bins += [np.arange(line.size) // 100] * 3
    proposals = [mass.copy() for mass in masses]

    def batch(power=None):
        picks = [
            rng.permutation(np.repeat(range(p.size), rng.multinomial(50_000, p))) for p in proposals
        ]
        second, polar, azimuth, *sd = (grid[0][k] for grid, k in zip(grids, picks, strict=True))
        corr, sd = np.zeros((50_000, 3, 3)), np.transpose(sd)
        corr[:, 1, 0], corr[:, 2, 0] = second.imag, polar.imag * azimuth.real
        corr[:, 2, 1] = second.imag * corr[:, 2, 0] + second.real * polar.imag * azimuth.imag
        fit = log_likelihood(y, corr, sd)
        tilt = sum(np.log(m[k] / p[k]) for m, p, k in zip(masses, proposals, picks, strict=True))
        if power:
            weights = special.softmax(power * fit + tilt)
            for proposal, mass, where, k in zip(proposals, masses, bins, picks, strict=True):
                prior = np.bincount(where, mass)
                # A floor keeps every bin within reach, however little the prior gives it.
                share = np.bincount(where[k], weights, prior.size) + 0.1 / prior.size
                proposal[:] = mass / np.maximum(prior[where], 1e-300) * share[where]
                proposal /= proposal.sum()
        return corr, sd, fit + tilt

    for power in (0.3, 0.6, 0.9, 1):
        batch(power)
    return _gather(batch, size)


def assert_matches(fit, corr, sd, log_weight):
    """Means and mean squares of correlations and sds, and each correlation's share above zero."""
    weights = np.exp(log_weight - log_weight.max())
    weights /= weights.sum()
    assert effective_size(log_weight) > 300, "the reference has too few effective draws"

    def estimate(values):
        mean = weights @ values
        return mean, np.sqrt(weights**2 @ (values - mean) ** 2)

    posterior = fit.idata.posterior
    pairs = corr[(slice(None), *np.tril_indices(3, -1))]
    for draws, reference in ((posterior["corr"].values, pairs), (posterior["sd"].values, sd)):
        for power in (1, 2) if np.ptp(reference, axis=0).any() else ():
            mean, error = estimate(reference**power)
            assert_mean(draws**power, mean, expected_se=error)
    share, error = estimate(pairs > 0)
    positive = posterior["corr"].values > 0
    # A side with next to no mass has no normal error: it must just stay nearly empty.
    both = np.minimum(share, 1 - share) > 0.01
    if both.any():
        assert_share(positive[..., both], share[both], expected_se=error[both])
    np.testing.assert_allclose(positive.mean(axis=(0, 1))[~both], share[~both], atol=0.01)
