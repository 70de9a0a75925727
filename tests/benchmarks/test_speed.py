from benchmarks import speed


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
