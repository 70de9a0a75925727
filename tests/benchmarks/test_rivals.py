"""A comparison is worth nothing if the rival is wrong."""

import numpy as np
import pytest
import stanli
from mcse import assert_same
from scipy import stats

from benchmarks import peers, rivals, scores
from examples.paper import factor_gibbs, latent_factor
from stancorr import simulate
from stancorr.bridge.nuts import run_nuts
from stancorr.bridge.program import Program

DATA = simulate.waves(channels=3, length=7, trials=5, seed=1)


def log_likelihood(y, mean, sd, corr):
    rows, cols = np.tril_indices(y.shape[2], -1)
    total = 0.0
    for n in range(y.shape[1]):
        matrix = np.eye(y.shape[2])
        matrix[rows, cols] = matrix[cols, rows] = corr[n]
        covariance = matrix * np.outer(sd[n], sd[n])
        total += stats.multivariate_normal(mean[n], covariance).logpdf(y[:, n]).sum()
    return total


def mirrored_change(program, data, names, curves):
    """Stan's and SciPy's change in log density when ``names`` flip sign, which spares the prior."""
    bound = Program.from_file(program).bind(data)
    position = np.random.default_rng(2).normal(0, 0.5, bound.size)
    mirrored = position.copy()
    for name in names:
        mirrored[bound.layout[name]][::2] *= -1
    plain = [
        log_likelihood(DATA.y, **curves(bound.constrain(q, everything=True)))
        for q in (position, mirrored)
    ]
    return bound.log_density(position) - bound.log_density(mirrored), plain[0] - plain[1]


def test_latent_factor_likelihood_matches_scipy():
    data = rivals.sufficient_statistics(DATA.y, DATA.times) | {"L": 4, "K": 2, "B": 6}
    stan, plain = mirrored_change(
        latent_factor.PROGRAM,
        data,
        ["z_xi", "z_psi"],
        lambda draw: latent_factor.curves(draw["loading"], draw["psi"], draw["noise"]),
    )
    assert plain != 0
    assert stan == pytest.approx(plain)


@pytest.mark.validate
def test_the_latent_factor_gibbs_sampler_agrees_with_stan_unless_it_is_broken(monkeypatch):
    case = simulate.waves(channels=2, length=14, trials=12, seed=1)
    y = (case.y - case.y.mean((0, 1))) / case.y.std((0, 1))
    data = rivals.sufficient_statistics(y, case.times) | {"L": 3, "K": 3, "B": 6}
    options = {"seed": 1, "chains": 2, "tune": 200, "draws": 1000}
    program = Program.from_file(latent_factor.PROGRAM)
    stan = run_nuts(program, data, cores=1, progress=False, engine="stanli", **options).draws
    expected = latent_factor.curves(stan["loading"], stan["psi"], stan["noise"])

    def check():
        found = latent_factor.fit_latent_factor(
            y, case.times, dictionary=3, factors=3, basis=6, steps=10, **options
        )
        for name in ("mean", "sd", "corr"):
            assert_same(found[name], expected[name])

    check()
    draw = factor_gibbs.Chain.draw_psi
    monkeypatch.setattr(factor_gibbs.Chain, "draw_psi", lambda chain: 0.7 * draw(chain))
    with pytest.raises(AssertionError, match="Monte Carlo errors off"):
        check()


def test_rival_data_and_correlations_match_scipy():
    data = rivals.sufficient_statistics(DATA.y, DATA.times) | {"B": 6}
    basis = np.sin(np.outer(data["t"] + 0.4, np.arange(1, 7)) * np.pi / 1.8) / np.sqrt(0.9)

    def curves(draw):
        return {
            "mean": basis * draw["scale"][0] @ draw["z_mu"],
            "sd": np.exp(basis * draw["scale"][1] @ draw["z_tau"]),
            "corr": rivals.partial_to_corr(draw["cpc"]),
        }

    stan, plain = mirrored_change(rivals.HERE / "rival_hsgp.stan", data, ["z_cor"], curves)
    assert plain != 0
    assert stan == pytest.approx(plain)


def test_nutpie_callback_matches_bridgestan():
    data = rivals.hsgp_data(DATA.y, DATA.times)
    model = stanli.bridgestan_model(stan_file=str(rivals.HERE / "rival_hsgp.stan"), data=data)
    position = np.random.default_rng(1).normal(0, 0.3, model.param_unc_num())
    value, gradient = rivals.gradient_callback(model)(position)
    expected = model.log_density_gradient(position)
    assert value == expected[0]
    assert np.array_equal(gradient, expected[1])


def test_window_narrows_for_a_faster_curve():
    fast, slow, steady = (
        simulate.structure(name, trials=5, seed=1) for name in ("fast", "slow", "constant")
    )
    widths = [peers.best_half_width(case.y) for case in (fast, slow, steady)]
    assert widths[0] < widths[1] < widths[2]
    assert scores.rmse(peers.sliding_window(slow.y), slow.corr) < 0.1


def test_a_stuck_chain_gets_no_credit():
    draws = np.random.default_rng(1).standard_normal((1, 100, 3))
    assert scores.worst_mixing(draws)[0] > 30
    draws[..., 1] = 0.5
    assert scores.worst_mixing(draws) == (0, np.inf)
