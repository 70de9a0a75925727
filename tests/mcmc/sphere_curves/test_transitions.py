"""Each transition leaves exact posterior draws exact, and stops doing so when it is broken.

The draws come from importance resampling of a tiny model with the default kernel, written
here in NumPy.
"""

import copy
from dataclasses import replace

import numpy as np
import pytest
from mcse import assert_mean
from scipy import stats
from scipy.special import softmax

import stancorr as sc
from stancorr.geometry import curves as rotations
from stancorr.gp import priors as gp
from stancorr.mcmc.adaptation import start_step_size
from stancorr.mcmc.scan import Clock, State
from stancorr.mcmc.sphere_curves import hyper_moves as transport
from stancorr.mcmc.sphere_curves import row_moves
from stancorr.mcmc.sphere_curves import trajectories as series_hmc
from stancorr.mcmc.sphere_curves.approximation.bent_guide import BentGuide, BentPrecision
from stancorr.mcmc.sphere_curves.approximation.curvature_guide import ObservedGuide, RefittedGuide
from stancorr.models.paper import paper_scan as gibbs

TRIALS, TIMES, WEIGHT = 4, 3, 0.2
AMPLITUDE, LENGTH, LEVEL = sc.LogNormal(0.3, 0.3), sc.LogNormal(0.5, 0.4), 0.3
PROPOSALS, KEPT = 200_000, 1200


@pytest.fixture(scope="module")
def model():
    y = np.random.default_rng(0).standard_normal((TRIALS, TIMES, 3)) @ np.triu(np.ones((3, 3)))
    process = sc.Process(amplitude=AMPLITUDE, length_scale=LENGTH, level=LEVEL)
    y = (y - y.mean((0, 1))) / y.std((0, 1))
    return y, sc.DynamicModel(
        y, mean=process, sd=process, corr=process, weight=WEIGHT, prior="shared"
    )


def matern(length):
    """Correlations 0, 1 and 2 steps apart, of an autoregression with three equal roots."""
    root = np.exp(-np.sqrt(5) / (TIMES - 1) / length)
    sums = np.stack([1 + 4 * root**2 + root**4, 3 * root + 3 * root**3, 6 * root**2], axis=-1)
    return sums / sums[..., :1]


def posterior(x, y):
    """Positions, and the log posterior density of their whitened coordinates ``x``."""
    count = (x.shape[1] - 27) // 2  # 3 processes, or 4 if rows 2 and 3 each have their own
    t, z = np.arange(TIMES), x[:, 2 * count :].reshape(-1, 9, TIMES, 1)
    location, spread = np.repeat(
        [[np.log(p.median), p.log_sd] for p in (AMPLITUDE, LENGTH)], count, 0
    ).T
    hyper = location + spread * x[:, : 2 * count]
    amplitude, length = np.exp(hyper).reshape(-1, 2, count).swapaxes(0, 1)
    by_lag, last = matern(length), count - 1
    kernels = amplitude[..., None, None] ** 2 * by_lag[..., abs(t[:, None] - t)] + LEVEL**2
    roots = np.linalg.cholesky(kernels)
    mu, tau, u = np.split((roots[:, [0, 0, 0, 1, 1, 1, 2, last, last]] @ z)[..., 0], 3, axis=1)
    # Rows come from the exponential map at the pole. The Jacobian of z cancels each normaliser.
    factor, angle = (
        np.ones((len(x), 6, TIMES)),
        np.stack([abs(u[:, 0]), np.hypot(u[:, 1], u[:, 2])], 1),
    )
    factor[:, [1, 3, 4]] = u * (np.sin(angle) / angle)[:, [0, 1, 1]]
    factor[:, [2, 5]] = np.cos(np.minimum(angle, np.pi / 2))  # the likelihood is 0 at the equator
    log_density = np.log(abs(np.sin(angle) / angle))[:, 1].sum(1) - 0.5 * np.sum(x[:, :-9] ** 2, 1)
    centred = factor - np.array([1, 0, 1, 0, 0, 1])[:, None]
    for g, entries, free in ((2, slice(1, 3), 1), (last, slice(3, 6), 2)):
        white = np.linalg.solve(roots[:, g], centred[:, entries].mT)
        s, r = amplitude[:, g] ** 2 * free, by_lag[:, g, 1]
        log_density -= 0.5 * np.sum(white**2, axis=(1, 2))
        log_density -= np.expm1(s) * np.exp(-(s**6)) * (1 - r) * (1 + 2 * r) / (1 + r) / 2
    for trial in y:
        r = (trial.T - mu) * np.exp(-tau)
        r[:, 1] = (r[:, 1] - factor[:, 1] * r[:, 0]) / factor[:, 2]
        r[:, 2] = (r[:, 2] - factor[:, 3] * r[:, 0] - factor[:, 4] * r[:, 1]) / factor[:, 5]
        log_density -= WEIGHT * np.sum(0.5 * r**2 + tau + np.log(factor[:, [0, 2, 5]]), axis=(1, 2))
    return np.hstack([part.reshape(len(x), -1) for part in (mu, tau, factor, hyper)]), log_density


def resampled(y, size):
    """Resampled draws of a Student-t proposal that earlier, smaller rounds have fitted."""
    rng, centre, shape = np.random.default_rng(1), np.zeros(size), np.eye(size)
    for count, power in [(20_000, 0.4), (20_000, 0.7), (30_000, 1), (PROPOSALS, 1)]:
        proposal = stats.multivariate_t(centre, shape, 30)
        x = proposal.rvs(count, random_state=rng)
        positions, log_density = posterior(x, y)
        weight = softmax(power * (log_density - proposal.logpdf(x)))
        centre, shape = weight @ x, np.cov(x.T, aweights=weight)
    assert 1 / np.sum(weight**2) > 10 * KEPT
    return positions[rng.choice(PROPOSALS, KEPT, p=weight)]


@pytest.fixture(scope="module")
def exact(model):
    return resampled(model[0], 33)


@pytest.fixture(scope="module")
def scans(model):
    """Each sampler's transitions, and its tuning after a warm-up."""
    found = {}
    default, paper = (model[1]._model.job(name) for name in ("default", "paper"))
    # The same curves will do for a second guide, with a length scale that splits the posterior.
    reference = default.laplace.position.copy()
    reference[-1] += 0.7
    jobs = {
        "default": default,
        "observed": replace(default, guide=ObservedGuide),
        "refitted": replace(default, guide=RefittedGuide),
        "bent": replace(default, guide=BentGuide),
        "steady": replace(default, no_change=reference),
        "paper": paper,
    }
    for sampler, job in jobs.items():
        scan, rng = job.build(), np.random.default_rng(2)
        state = scan.start(rng)
        for iteration in range(100):
            for transition in scan.transitions:
                state, _ = transition(state, rng, Clock(iteration, 100))
        found[sampler] = scan.transitions, state.tuning
    found["default"][1]["moves"][:] = [1, 0, 0, 1]
    return found


def summary(position, log_density):
    curves, hyper = position[: 12 * TIMES].reshape(-1, TIMES), position[12 * TIMES :]
    curves = np.delete(curves, 6, axis=0)
    roughness = np.mean(np.diff(curves) ** 2, axis=1)
    return np.concatenate([curves.mean(1), roughness, hyper, (hyper + 1) ** 2, [log_density]])


def assert_invariant(scans, exact, sampler, chosen, repeats=2):
    transitions, tuning = scans[sampler]
    density, rng = scans["default"][0][0].__self__.target.density, np.random.default_rng(3)
    changes, tuning = [], copy.deepcopy(tuning)
    for position in exact:
        state = start = State(position.copy(), density.log_density(position), tuning)
        for transition in transitions[chosen] * repeats:
            state, _ = transition(state, rng, Clock(100, 100))
        assert state.log_density == pytest.approx(density.log_density(state.position))
        changes.append(summary(*state[:2]) - summary(*start[:2]))
    changes = np.array(changes)
    assert np.mean(changes[:, -1] != 0) > 0.5, "the transition hardly moves"
    assert_mean(changes[None][..., changes.std(axis=0) > 1e-9], 0)


STEPS = {
    "trajectory": ("default", slice(0, 1)),
    "transport": ("default", slice(1, 2)),
    "observed curvature": ("observed", slice(0, 2), 1),
    "refitted curvature and leaps": ("refitted", slice(0, 2), 1),
    "the bent guide": ("bent", slice(0, 2), 1),
    "a second guide": ("steady", slice(0, 4, 3)),
    "conjugate amplitude": ("paper", slice(0, 3)),
    "slice": ("paper", slice(3, 6)),
    "conjugate mean": ("paper", slice(6, 7)),
    "elliptical slice": ("paper", slice(7, 8)),
    "identity metric": ("paper", slice(8, 9)),
}


@pytest.mark.parametrize("name", STEPS)
def test_a_transition_leaves_the_posterior_invariant(scans, exact, name):
    assert_invariant(scans, exact, *STEPS[name])


def test_rows_with_their_own_scales_stay_invariant_unless_judged_wrongly(model, monkeypatch):
    y, process = model[0], sc.Process(amplitude=AMPLITUDE, length_scale=LENGTH, level=LEVEL)
    own = replace(process, per_row=True)
    scan = (
        sc.DynamicModel(y, mean=process, sd=process, corr=own, weight=WEIGHT)._model.job().build()
    )
    scans = {"default": (scan.transitions, scan.start(np.random.default_rng(2)).tuning)}
    case = scans, resampled(y, 35), "default", slice(4, 5), 1
    assert_invariant(*case)
    monkeypatch.setattr(row_moves, "_surrogate_gain", lambda *_: 0.0)
    with pytest.raises(AssertionError, match="Monte Carlo errors off"):
        assert_invariant(*case)


def assert_retries_invariant(scans, exact, monkeypatch):
    """Long steps blow up in one part of the posterior, and stand still in the rest."""
    integrate, edge = series_hmc.integrate, np.quantile(exact[:, 0], 0.2)

    def unstable(guide, precision, position, momentum, step, steps):
        if step < 0.3:
            return integrate(guide, precision, position, momentum, step, steps)
        if position[0] > edge:
            momentum.curves[:] = np.nan
        return True

    monkeypatch.setattr(series_hmc, "integrate", unstable)
    transitions, tuning = scans["default"]
    tuning = tuning | {"step_size": start_step_size(0.8)}
    assert_invariant({"default": (transitions, tuning)}, exact, *STEPS["trajectory"])


def test_retried_trajectories_leave_the_posterior_invariant(scans, exact, monkeypatch):
    assert_retries_invariant(scans, exact, monkeypatch)


def test_the_check_fails_if_a_retry_ignores_the_way_back(scans, exact, monkeypatch):
    monkeypatch.setattr(series_hmc, "_log_retry", lambda trip: 0.0)
    with pytest.raises(AssertionError, match="Monte Carlo errors off"):
        assert_retries_invariant(scans, exact, monkeypatch)


def without_hastings(judge):
    return lambda self, state, position, _, *rest: judge(self, state, position, 0.0, *rest)


def from_the_wrong_height(step):
    return lambda density, state, *rest: step(
        density, state._replace(log_density=state[1] - 1), *rest
    )


def eager_leaps(propose):
    def spoilt(hyper, chosen, proposal, stride, width, rng):
        values, log_hastings = propose(hyper, chosen, proposal, stride, width, rng)
        return values, log_hastings + 5 * (width > 1)

    return spoilt


def without_determinant(build):
    def spoilt(self, *parts):
        build(self, *parts)
        self.log_det = 0.0

    return spoilt


FAULTS = {
    "no Jacobian for the bent guide's transport": (
        "the bent guide",
        (BentPrecision, "__init__", without_determinant),
    ),
    "a wrong kinetic energy under the observed curvature": (
        "observed curvature",
        (series_hmc, "kinetic_energy", lambda f: lambda *a: 0.5 * f(*a)),
    ),
    "leaps that are accepted too readily": (
        "refitted curvature and leaps",
        (transport, "_propose", eager_leaps),
    ),
    "a kinetic energy unlike the momentum's": (
        "trajectory",
        (series_hmc, "kinetic_energy", lambda f: lambda *a: 0.7 * f(*a)),
    ),
    # With three channels the term is too small to miss here; tests/geometry checks its value.
    "the chart's volume term for a far larger sphere": (
        "transport",
        (rotations, "_chart", lambda f: lambda *a: 20 * f(*a)),
        (rotations, "_unchart", lambda f: lambda *a: 20 * f(*a)),
    ),
    "no Hastings ratio for the hyperparameters": (
        "transport",
        (transport, "_propose", lambda f: lambda *a: (f(*a)[0], 0.0)),
    ),
    "no Hastings ratio under the second guide": (
        "a second guide",
        (transport, "_propose", lambda f: lambda *a: (f(*a)[0], 0.0)),
    ),
    "no Hastings ratio for the amplitude": (
        "conjugate amplitude",
        (gibbs._Steps, "_judge", without_hastings),
    ),
    "no Hastings ratio for the mean": (
        "conjugate mean",
        (gibbs._Steps, "_judge", without_hastings),
    ),
    "a slice at the wrong height": ("slice", (gibbs, "slice_coordinate", from_the_wrong_height)),
    "an ellipse from another prior": (
        "elliptical slice",
        (gp.MarkovPrior, "draw", lambda f: lambda *a: 1.3 * f(*a)),
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_check_fails_on_a_broken_transition(scans, exact, fault, monkeypatch):
    name, *patches = FAULTS[fault]
    for owner, attribute, spoil in patches:
        monkeypatch.setattr(owner, attribute, spoil(getattr(owner, attribute)))
    with pytest.raises(AssertionError, match="Monte Carlo errors off"):
        assert_invariant(scans, exact, *STEPS[name])


def test_under_the_papers_priors_its_conjugate_draws_are_always_accepted(model):
    with pytest.warns(sc.ConvergenceWarning):
        fit = sc.DynamicModel.paper(model[0]).sample(
            sampler="paper", seed=1, chains=1, tune=5, draws=20
        )
    for name in ("mean", "mean_amplitude", "sd_amplitude", "corr_amplitude"):
        assert fit.idata.sample_stats[f"{name}_acceptance_rate"].min() > 0.999
