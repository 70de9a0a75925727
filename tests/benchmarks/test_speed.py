import numpy as np
from arviz_stats.base import array_stats

from benchmarks import scores, speed


def runs(sampler, rates, rmse):
    return [
        {"sampler": sampler, "seed": seed, "rate": rate, "rmse": rmse}
        for seed, rate in rates.items()
    ]


def test_the_headline_takes_the_faster_rival_and_pairs_runs_by_seed():
    rows = [
        *runs("stancorr", {1: 100.0, 2: 300.0, 3: 9000.0}, 0.06),
        *runs("stanli", {1: 5.0}, 0.01),
        *runs("nutpie", {2: 10.0, 1: 30.0, 4: 1.0}, 0.05),
    ]
    seeds, ours, rival, ratio, *_, rmse_ratio = speed._headline(rows)
    assert (seeds, ours, rival, ratio) == (2, 200, "20 (nutpie)", "10 (3.33 to 30)")
    assert rmse_ratio.startswith("1.2 ")


def test_there_is_no_headline_without_a_rival():
    assert speed._headline(runs("stancorr", {1: 100.0}, 0.06)) == []


def test_the_headline_counts_low_rank_nutpie_and_our_unweighted_run():
    rates = {"stancorr": 160.0, "unweighted": 80.0, "nutpie": 10.0, "low-rank": 20.0}
    rows = [row for name, rate in rates.items() for row in runs(name, {1: rate}, 0.05)]
    assert speed._headline(rows)[1:4] == [80, "20 (low-rank)", "4"]


def test_the_measure_is_the_lower_of_bulk_and_tail_ess():
    rng = np.random.default_rng(0)
    slow_spread = np.exp(np.repeat(rng.standard_normal((2, 20, 3)), 50, axis=1))
    draws = slow_spread * rng.standard_normal((2, 1000, 3))
    expected = array_stats.ess(draws, chain_axis=0, draw_axis=1, method="tail", prob=(0.025, 0.975))
    found = scores.mixing(draws)
    np.testing.assert_allclose(found["tail_ess"], expected.min())
    assert found["ess"] == found["tail_ess"] < found["bulk_ess"] / 2
