"""The dense metric against plain matrices, and when it is chosen."""

import numpy as np
import pytest

import stancorr as sc
from stancorr.geometry.structure import build_structure
from stancorr.mcmc.basis_curves import dense
from stancorr.mcmc.basis_curves.transitions import Walker
from stancorr.mcmc.scan import Clock
from stancorr.structures.coherency.covariance import Coherency
from stancorr.structures.pairs.covariance import Pairs


def sampler_of(y, **options):
    return sc.DynamicModel(y, weight=None, **options)._model.core.job().parts()[0]


@pytest.mark.parametrize("strength", [1, 3000])
@pytest.mark.parametrize("seed", range(4))
def test_the_metric_is_the_prior_plus_the_curvature(seed, strength):
    rng = np.random.default_rng(seed)
    target = sampler_of(rng.normal(size=(5, 9 + seed, 2))).target
    target.terms.noise[:, :3] = 0.2
    group, point = target.groups[1], target.new_point()
    point.hyper[:] = target.priors.at(1 + rng.normal(size=len(point.hyper)))
    walker = Walker(target, point.position, np.ones(5), np.eye(5))
    roots, linear = strength * rng.normal(size=(len(group.functions), 3, 3)), walker.guide.linear
    metric = dense.Dense.of(2, group.functions, roots @ roots.mT, linear)
    units = np.eye(walker.used.size).reshape(-1, *walker.used.shape)
    units = units[walker.used.ravel() > 0][int(walker.used[:2].sum()) :]
    values, drawn, solved = np.zeros((len(units), *point.values.shape)), 0 * units, 0 * units
    metric.factorise(linear)
    for k, unit in enumerate(units):
        linear.values(unit, values[k])
        metric.draw(unit, drawn[k], 1.0)
        metric.solve(unit, solved[k], 1.0)
    drawn, solved = (np.tensordot(x, units, [(1, 2), (1, 2)]) for x in (drawn, solved))
    np.testing.assert_allclose(drawn.T @ drawn, solved, atol=1e-10)

    if strength == 1:  # Some directions keep only their diagonal.
        assert 0 < metric.count[0] < 3 * len(group.functions) + 4
        return
    curves = values[:, 2:, 0, : group.functions.shape[1]] @ group.functions.T
    plain = np.eye(len(units)) + np.einsum("iat,tab,jbt->ij", curves, roots @ roots.mT, curves)
    np.testing.assert_allclose(solved @ plain, np.eye(len(units)), atol=1e-4)


@pytest.mark.parametrize("kind", ["real", "complex"])
def test_the_curvature_is_that_of_the_expected_log_likelihood(kind):
    structure, rng = build_structure(["a", "b", "c"], None, None), np.random.default_rng(1)
    real = kind == "real"
    covariance = (Pairs if real else Coherency)(
        structure, sd=True, **{"mean" if real else "centred": True}
    )
    curves, first = 0.7 * rng.normal(size=(covariance.size, 1)), 3 * real
    truth = covariance.root(curves)[0]

    def divergence(change):
        ratio = np.linalg.solve(covariance.root(curves + change)[0], truth)
        logs = np.log(np.abs(ratio.diagonal())).sum()
        return ((np.abs(ratio) ** 2).sum() - 3 - 2 * logs) / (1 + real)

    curvature = covariance.curvature(curves, means=False)[0]
    for change in 1e-4 * rng.normal(size=(8, *curves.shape)):
        expected = change[first:, 0] @ curvature @ change[first:, 0] / 2
        assert divergence(change) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("case", "expected"), [("steady", []), ("swing", [0, 3])])
def test_only_uneven_curvature_gets_it(case, expected):
    rng = np.random.default_rng(1)
    y = sc.simulate.swing(channels=3, length=100, seed=1).y
    sampler = sampler_of(y if case == "swing" else rng.normal(size=y.shape))
    state = sampler.start(rng)
    for iteration in range(30):
        state = sampler.sweep(state, rng, Clock(iteration, 100))[0]
    assert [metric.first for metric in sampler.walker(state).dense] == expected
