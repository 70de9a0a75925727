"""Each Stan density against SciPy's, carried to the spheres by a numerical Jacobian."""

import numpy as np
import pytest
from scipy import special, stats
from scipy.linalg import null_space

from stancorr.bridge.program import Program

RNG = np.random.default_rng(1)
SCALE = stats.wishart(6, np.eye(4)).rvs(random_state=RNG)
AXES = stats.ortho_group(4).rvs(random_state=RNG)
ALPHA = np.array([0.1, 0.3, 0.5, 4])
LOWER, BELOW = np.tril_indices(4), np.tril_indices(4, -1)
PROGRAM = """
functions {
  #include lib/sphere_priors.stan
  #include lib/factor_priors.stan
}
data { vector[4] alpha; matrix[4, 4] S, axes, root; }
parameters { matrix[4, 4] L; vector[4] log_sd; }
generated quantities {
  vector[4] q = L[4]';
  vector[4] warped = warp(q, alpha);
  real value = %s;
}
"""
DATA = {"alpha": ALPHA, "S": SCALE, "axes": AXES, "root": np.linalg.cholesky(SCALE)}


@pytest.fixture
def stan(tmp_path):
    def stan(expression):
        (tmp_path / "probe.stan").write_text(PROGRAM % expression)
        bound = Program.from_file(tmp_path / "probe.stan").bind(DATA)
        return lambda factor, log_sd: bound.constrain(np.append(factor.T, log_sd), everything=True)

    return stan


def unit_rows(matrix):
    return matrix / np.linalg.norm(matrix, axis=-1, keepdims=True)


def points():
    rng = np.random.default_rng(2)
    for _ in range(6):
        factor = np.tril(rng.uniform(0.3, 1, (4, 4)) * rng.choice([-1, 1], (4, 4)))
        yield unit_rows(factor), 0.3 * rng.normal(size=4)


def log_jacobian(function, factor, log_sd, rows=(1, 2, 3), sds=()):
    """The change of volume of ``function``, from surface measure and Lebesgue measure of log sd."""
    steps = [(0, np.eye(4)[i]) for i in sds]
    for i in rows:
        for tangent in null_space(factor[i, : i + 1][None]).T:
            steps.append((np.outer(np.eye(4)[i], np.pad(tangent, (0, 3 - i))), 0))
    slopes = np.array(
        [
            function(factor + 1e-6 * a, log_sd + 1e-6 * b)
            - function(factor - 1e-6 * a, log_sd - 1e-6 * b)
            for a, b in steps
        ]
    )
    return np.log(np.linalg.svd(slopes, compute_uv=False)).sum()


def assert_proportional(ours, exact):
    gaps = [ours(*point)["value"] - exact(*point) for point in points()]
    assert np.ptp(gaps) < 1e-5


def dirichlet(q):
    return stats.dirichlet(ALPHA).logpdf(q**2)


@pytest.mark.parametrize(
    ("expression", "exact"),
    [
        ("von_mises_fisher_lpdf(q | 3, axes[:, 1])", stats.vonmises_fisher(AXES[:, 0], 3).logpdf),
        ("bingham_lpdf(q | -0.5 * S)", stats.multivariate_normal(cov=np.linalg.inv(SCALE)).logpdf),
        (
            "unit_vector_gaussian_lpdf(q | alpha, S)",
            stats.multivariate_normal(ALPHA, np.linalg.inv(SCALE)).logpdf,
        ),
        (
            "kent_lpdf(q | 5, [2, -0.5, -1.5]', axes)",
            lambda q: 5 * q @ AXES[:, 0] + (q @ AXES) ** 2 @ [0, 2, -0.5, -1.5],
        ),
    ],
    ids=["von Mises-Fisher", "Bingham", "Gaussian", "Kent"],
)
def test_row_densities(stan, expression, exact):
    assert_proportional(stan(expression), lambda factor, _: exact(factor[3]))


def test_squared_dirichlet(stan):
    assert_proportional(
        stan("squared_dirichlet_lpdf(q | alpha)"),
        lambda *point: dirichlet(point[0][3]) + log_jacobian(lambda x, _: x[3] ** 2, *point, [3]),
    )


def test_warped_squared_dirichlet(stan):
    ours = stan("warped_squared_dirichlet_lpdf(q | alpha)")

    def warp(*point):
        return ours(*point)["warped"]

    assert_proportional(
        ours,
        lambda *point: (
            dirichlet(warp(*point)) + log_jacobian(lambda *x: warp(*x) ** 2, *point, [3])
        ),
    )


def test_von_mises_fisher_normaliser(stan):
    def exact(_, log_sd):
        return -stats.vonmises_fisher([1, 0, 0, 0], np.exp(log_sd[0])).logpdf([0, 1, 0, 0])

    assert_proportional(stan("von_mises_fisher_log_normaliser(exp(log_sd[1]), 4)"), exact)


def test_von_mises_fisher_factor_sums_over_the_signs_of_columns(stan):
    signs = np.array([(1, *sign) for sign in 1 - 2 * np.array(list(np.ndindex(2, 2, 2)))])
    assert_proportional(
        stan("von_mises_fisher_factor_lpdf(L | root)"),
        lambda factor, _: special.logsumexp(signs @ np.sum(DATA["root"] * factor, axis=0)),
    )


@pytest.mark.parametrize(
    ("expression", "exact"),
    [
        ("sphere_lkj_lpdf(L | 2.5)", lambda corr: 1.5 * np.log(np.linalg.det(corr))),
        (
            "marginally_uniform_lpdf(L |)",
            lambda corr: np.log(
                np.linalg.det(corr) ** -5 / np.linalg.inv(corr).diagonal().prod() ** 2.5
            ),
        ),
    ],
    ids=["LKJ", "marginally uniform"],
)
def test_correlation_densities(stan, expression, exact):
    assert_proportional(
        stan(expression),
        lambda factor, log_sd: (
            exact(factor @ factor.T) + log_jacobian(lambda x, _: (x @ x.T)[BELOW], factor, log_sd)
        ),
    )


@pytest.mark.parametrize(
    ("expression", "family", "order"),
    [
        ("sphere_wishart_lpdf(L | exp(log_sd), 6.5, root)", stats.wishart, 1),
        (
            "sphere_inv_wishart_lpdf(L[{4, 3, 2, 1}, {4, 3, 2, 1}] | exp(log_sd), 6.5, root)",
            stats.invwishart,
            -1,
        ),
    ],
    ids=["Wishart", "inverse-Wishart"],
)
def test_covariance_densities(stan, expression, family, order):
    def covariance(factor, log_sd):
        root = np.exp(log_sd)[:, None] * factor[::order, ::order]
        return root @ root.T

    assert_proportional(
        stan(expression),
        lambda *point: (
            family(6.5, SCALE).logpdf(covariance(*point))
            + log_jacobian(lambda *x: covariance(*x)[LOWER], *point, sds=range(4))
        ),
    )
