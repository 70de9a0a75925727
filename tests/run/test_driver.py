import signal
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits
from toy_job import ToyJob, assert_same_run, run

from stancorr.mcmc.scan import Clock
from stancorr.run import estimate, progress, segment
from stancorr.run.driver import run_chains
from stancorr.run.options import Sampling
from stancorr.run.workers import single_threaded_blas


def test_draws_equal_a_plain_loop():
    result = run()
    for chain, stream in enumerate(np.random.SeedSequence(1).spawn(3)):
        scan, rng = ToyJob().build(), np.random.default_rng(stream)
        state = scan.start(rng)
        for iteration in range(200):
            for transition in scan.transitions:
                state, _ = transition(state, rng, Clock(iteration, 40))
            if iteration >= 40:
                for name, value in scan.record(state, rng).items():
                    assert np.array_equal(result.draws[name][chain, iteration - 40], value)
                assert result.stats["lp"][chain, iteration - 40] == state.log_density
    assert not np.array_equal(result.draws["x"][0], result.draws["x"][1])
    assert result.draws["count"].dtype.kind == "i"
    assert (result.seed, result.tune, result.interrupted) == (1, 40, False)


def test_statistics_are_merged_across_transitions():
    stats, iteration = run().stats, np.arange(40, 200)
    assert (stats["n_steps"] == 5).all() and stats["n_steps"].dtype.kind == "i"
    assert stats["diverging"].dtype == bool
    assert (stats["diverging"] == (iteration % 50 == 7)).all()
    assert (np.isnan(stats["rare"]) == (iteration % 40 != 0)).all()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 300), st.integers(0, 12), st.integers(1, 12), st.integers(1, 9))
def test_draws_do_not_depend_on_where_chains_are_cut(max_bytes, tune, draws, pieces):
    expected = run(tune=tune, draws=draws)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(segment, "_MAX_BYTES", max_bytes)
        patch.setattr("stancorr.run.trace._MIN_SEGMENTS", pieces)
        assert_same_run(run(tune=tune, draws=draws), expected)


def test_a_segment_can_be_repeated_and_stops_on_time():
    scan = ToyJob().build()
    chain = segment.advance(scan, segment.new_chains(1, 1)[0], segment.Limits(20, 50, 0.0)).chain
    assert chain.iteration == 1
    first, second = (segment.advance(scan, chain, segment.Limits(20, 50, 60.0)) for _ in range(2))
    assert first.draws["x"].shape == (30, 3)
    assert np.array_equal(first.draws["x"], second.draws["x"])


def test_a_fresh_seed_is_recorded():
    result = run(seed=None)
    assert_same_run(run(seed=result.seed), result)
    assert run(seed=None).seed != result.seed


def test_ctrl_c_keeps_the_draws_so_far(ctrl_c):
    result = run(ToyJob(signal_at=(110, 0, signal.SIGINT)))
    kept = result.draws["x"].shape[1]
    assert result.interrupted and 0 < kept < 160
    assert_same_run(result, run(draws=kept))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_in_warm_up_reaches_the_caller(ctrl_c):
    with pytest.raises(KeyboardInterrupt, match="warm-up"):
        run(ToyJob(signal_at=(5, 0, signal.SIGINT)))


def test_progress_bar(capsys, monkeypatch):
    run(progress=None)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "is_watching", lambda: True)
    run(progress=None)
    assert "| 600/600" in capsys.readouterr().err


def test_a_log_gets_a_few_plain_lines_with_the_time_left(capsys, monkeypatch):
    """An hour's run at an iteration a second, after a minute of compiling."""
    clock = SimpleNamespace(monotonic=lambda: now)
    monkeypatch.setattr(progress, "time", clock)
    now = 0
    with progress.showing(True, 3600, 0) as show:
        for now in range(61, 3661):
            show(now - 60)
    first, *middle, last = capsys.readouterr().err.split("\n")[:-1]
    assert first == "Sampling: 17/3600 iterations in 77 s, about 60 min left"
    assert last == "Sampling: 3600/3600 iterations in 61 min" and 10 < len(middle) < 30


def test_the_forecast_scales_the_pace_of_a_few_iterations(monkeypatch):
    """Each of the toy's iterations takes a second by this clock, and the first takes an hour."""
    clock = [0.0]
    monkeypatch.setattr("time.sleep", lambda _: clock.append(3600.0 if len(clock) == 1 else 1.0))
    monkeypatch.setattr(estimate, "time", SimpleNamespace(perf_counter=lambda: sum(clock)))
    options, job = Sampling(1, 4, 200, None, 2, False), ToyJob(size=2499, pause=1.0)
    cost = estimate.measure(lambda each: run_chains(job, each), options)
    assert cost == (1.0, 20_000) and len(clock) < 100
    text = estimate.forecast([cost], options)
    assert "about 40 min on 2 cores" in text and "80 MB" in text and "9.0 h at most" in text


@pytest.mark.parametrize("in_threads", [False, True])
def test_blas_has_one_thread_during_a_run_and_no_longer(in_threads, monkeypatch):
    def limits():
        return {library["num_threads"] for library in threadpool_info()}

    seen, copy = set(), segment._copy
    monkeypatch.setattr(segment, "_copy", lambda state: seen.update(limits()) or copy(state))
    with single_threaded_blas(), threadpool_limits(2), ThreadPoolExecutor(3) as executor:
        run(tune=0, draws=4, executor=executor if in_threads else None)
        assert (seen, limits()) == ({1}, {2})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("seed", -1),
        ("seed", "1"),
        ("chains", 0),
        ("chains", True),
        ("tune", -1),
        ("draws", 0),
        ("draws", 10.5),
        ("cores", 0),
        ("executor", 4),
    ],
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises((TypeError, ValueError), match=f"{name} must be"):
        run(**{name: value})
