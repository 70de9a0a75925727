"""Without ``draws``, sampling goes on until the fit has converged."""

import contextlib
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from toy_job import ToyJob

import stancorr as sc
from stancorr.mcmc.scan import Scan, State
from stancorr.models.adaptive import reported
from stancorr.models.extension import until_converged
from stancorr.results.fit import build_tree
from stancorr.run.audit import Audit, run_audited
from stancorr.run.driver import run_chains
from stancorr.run.options import Sampling, Sequel
from stancorr.run.segment import Chain, Segment


@dataclass(frozen=True)
class Slow:
    """An exact sampler of Normal(centre, 1), whose draws have this autocorrelation.

    With ``apart``, the chains that start above zero sample another centre.
    """

    memory: float
    centre: float = 0.0
    apart: float = 0.0
    diverge_every: int = 10**9
    stop_at: int = -1
    freeze: bool = False

    @property
    def fingerprint(self):
        return f"{self.memory} {self.apart}"

    def build(self):
        def start(rng):
            x = rng.normal(size=1)
            return State(x, 0.0, {"high": x > 0})

        def move(state, rng, clock):
            if clock.iteration == self.stop_at and not stopped:
                stopped.append(signal.raise_signal(signal.SIGINT))
            if not (self.freeze and state.tuning["high"][0]):
                state.position[0] = self.memory * state.position[0] + spread * rng.normal()
            return state, {
                "n_steps": 1,
                "diverging": (clock.iteration + 2) % self.diverge_every == 0,
            }

        def record(state, rng):
            return {"x": self.centre + state.position + self.apart * state.tuning["high"]}

        spread, stopped = (1 - self.memory**2) ** 0.5, []
        return Scan(start, [move], record)


def labelled(run):
    run.draws["x"] *= 2  # in place, as the models do
    kind = {"dims": {}, "coords": {}, "kind": "sphere", "settings": {}, "stan_source": ""}
    return sc.Fit(build_tree(run, run.draws, **kind))


def sample(job, *, seed=1, draws=None, progress=False, **options):
    sampling = Sampling(seed, 4, 10, draws, 1, progress, **options)
    return until_converged(lambda each: labelled(run_chains(job, each)), sampling)


def x(fit):
    return fit.idata["posterior"]["x"].values


def test_chains_are_extended_only_until_they_converge_and_say_so(capsys):
    assert sample(Slow(0.3), progress=None).thin == 1 and not capsys.readouterr().err
    fit = sample(Slow(0.93), progress=None)
    assert fit.converged and fit.thin == 4 and "extended to 4000 iterations" in repr(fit)
    assert "(x) after 2,000 iterations a chain. Extending to 4,000" in capsys.readouterr().err
    np.testing.assert_array_equal(x(fit), x(sample(Slow(0.93), draws=4000))[:, 3::4])
    given_draws = sample(Slow(0.93), draws=1000)
    assert not given_draws.converged and given_draws.thin == 1


def test_an_executor_or_an_interrupt_changes_no_draw(tmp_path, ctrl_c):
    expected, path = sample(Slow(0.93)), tmp_path / "run"
    with ThreadPoolExecutor(2) as executor:
        np.testing.assert_array_equal(x(sample(Slow(0.93), executor=executor)), x(expected))
    for stop_at, thin in ((1500, 2), (3000, 4)):
        cut = sample(Slow(0.93, stop_at=stop_at), checkpoint=path)
        assert cut.interrupted and cut.thin == thin and 500 <= x(cut).shape[1] < 1000
    for _ in range(2):
        resumed = sample(Slow(0.93), checkpoint=path)
        assert resumed.idata["sample_stats"].equals(expected.idata["sample_stats"])
        np.testing.assert_array_equal(x(resumed), x(expected))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 9), st.integers(1, 15), st.integers(1, 200), st.integers(0, 3))
def test_thinning_keeps_the_same_chains_and_hides_no_divergence(tune, draws, max_bytes, doublings):
    thin, options = 2**doublings, Sampling(1, 2, tune, draws, 1, False, sequel=Sequel())
    whole = run_chains(ToyJob(), Sampling(1, 2, tune, draws * thin, 1, False))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("stancorr.run.segment._MAX_BYTES", max_bytes)
        *_, run = (run_chains(ToyJob(), options) for _ in range(doublings + 1))
    np.testing.assert_equal(run.draws, {k: v[:, thin - 1 :: thin] for k, v in whole.draws.items()})
    np.testing.assert_equal(run.stats["lp"], whole.stats["lp"][:, thin - 1 :: thin])
    for name in ("diverging", "n_steps"):
        assert run.stats[name].sum() == whole.stats[name].sum()


@pytest.mark.parametrize(
    ("job", "thin", "cause"),
    [
        (Slow(0.5, apart=4), 1, "different modes"),
        (Slow(0.5, freeze=True), 1, "is stuck"),
        (Slow(0.93, diverge_every=50), 1, "iterations diverge"),
        (Slow(0.9999), 1, "would need some"),
        (Slow(0.5, centre=np.nan), 1, "not finite"),
        (Slow(0.991), 16, "extended to 16,000 iterations each, which is the limit"),
    ],
)
def test_the_cause_of_a_stop_is_named_and_saved(job, thin, cause, tmp_path):
    sample(job).save(tmp_path / "fit.nc")
    fit = sc.load(tmp_path / "fit.nc")
    assert fit.thin == thin and x(fit).shape == (4, 1000, 1)
    with pytest.warns(sc.ConvergenceWarning, match=cause):
        fit.warn_if_unconverged()


def test_lack_of_memory_costs_the_extension_and_not_the_fit(monkeypatch):
    def short(*_):
        raise MemoryError

    monkeypatch.setattr("stancorr.run.driver.require_memory", short)
    with pytest.warns(sc.ConvergenceWarning, match="not extended, which needs memory"):
        sample(Slow(0.93)).warn_if_unconverged()


def test_an_audit_that_fails_in_an_extension_starts_again_once():
    def plan(judge):
        plans.append(judge)
        audit = Audit(lambda _: float(len(plans) > 1), "the shortcut", "the data")
        return (Slow(0.93), None) if judge == "stan" else (Slow(0.94), audit)

    plans, options = [], Sampling(1, 4, 10, None, 1, False)
    with pytest.warns(UserWarning, match="differed from Stan") as caught:
        fit = until_converged(lambda each: labelled(run_audited(plan, each)), options)
    assert len(caught) == 1 and not fit.settings["audit"]["passed"]
    np.testing.assert_array_equal(x(fit), x(sample(Slow(0.93))))


def test_a_chain_that_ends_beyond_all_precision_fails_its_audit():
    def segment(log_density):
        return Segment(Chain(0, 5, {}, State(np.zeros(1), log_density, {})), {}, {}, 1.0)

    audit = Audit(lambda state: 1e-12 * state.log_density, "the shortcut", "the data")
    for log_density in (-1e20, -100.0, -90.0):  # A far start is passed over.
        audit.see(segment(log_density), False)
    assert audit.record()["states"] == 2
    with pytest.raises(Exception, match=r"log density of 6e\+57"):
        audit.see(segment(6e57), True)


def test_audits_on_several_threads_do_not_overwrite_each_others_buffers():
    buffer, both_inside = np.zeros(1), threading.Barrier(2)

    def gap(state):
        buffer[:] = state.position
        with contextlib.suppress(threading.BrokenBarrierError):
            both_inside.wait(0.2)
        return buffer[0] - state.position[0]

    def audit_at(position):
        audit = Audit(gap, "the shortcut", "the data")
        for _ in range(2):
            audit.see(Segment(Chain(0, 5, {}, State(position, 0.0, {})), {}, {}, 1.0), True)
        return audit._gaps

    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(audit_at, np.array([[1.0], [2.0]]))) == [[0, 0], [0, 0]]


def test_a_real_model_is_extended_in_a_batch(monkeypatch, capsys):
    monkeypatch.setattr("stancorr.run.options.USUAL_DRAWS", 100)
    monkeypatch.setattr("stancorr.run.driver.MOST_THINNING", 2)
    model = sc.DynamicModel(5 + 3 * np.random.default_rng(1).normal(size=(10, 8, 2)))
    options = {"chains": 2, "tune": 50, "cores": 1}
    with pytest.warns(sc.ConvergenceWarning):
        fit = sc.sample_many({"left": model}, seed=1, **options)["left"]
        whole = model.sample(seed=fit.seed, draws=200, **options)
    assert "left: Not yet converged" in capsys.readouterr().err and fit.settings["audit"]["passed"]
    for name, values in fit.idata["posterior"].data_vars.items():
        np.testing.assert_array_equal(values, whole.idata["posterior"][name][:, 1::2])


@given(st.integers(1, 60), st.integers(1, 10**5))
@settings(deadline=None, derandomize=True)
def test_thinning_leaves_every_subject_its_turn(subjects, values):
    turns = reported._turns(np.arange(subjects), values)
    assert set(turns[np.arange(len(turns)) * 16 % len(turns)].flat) == set(range(subjects))


@pytest.mark.validate
def test_stopping_on_convergence_leaves_coverage_alone():
    """The truth is a draw from the posterior, so a band's coverage is its probability under it.

    That is compared with chains of a fixed length, which the stopped ones have on average.
    """
    from scipy.special import ndtr

    def coverage(fit):
        return np.diff(ndtr(np.quantile(x(fit) / 2, [0.025, 0.975])))[0]

    fits = [sample(Slow(0.9), seed=seed) for seed in range(150)]
    thins = np.array([fit.thin for fit in fits])
    assert all(fit.converged for fit in fits) and 0.2 < (thins == 2).mean() < 0.8
    stopped = np.array([coverage(fit) for fit in fits])
    length = round(1000 * thins.mean())
    fixed = np.array([coverage(sample(Slow(0.9), seed=150 + k, draws=length)) for k in range(150)])
    errors = stopped.std() / 150**0.5, fixed.std() / 150**0.5
    print(f"stopped {stopped.mean():.4f}, fixed {fixed.mean():.4f}, errors {errors}, {length}")
    assert abs(stopped.mean() - fixed.mean()) < 3 * np.hypot(*errors)
    assert abs(stopped.mean() - 0.95) < 0.003
