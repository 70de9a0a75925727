"""The Stan programs against plain formulas, and each faster route against the programs."""

import numpy as np
import pytest
import small_study
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import stancorr as sc
from stancorr.geometry import mercator
from stancorr.geometry.structure import build_structure
from stancorr.gp.spectral import build_basis
from stancorr.mcmc.scan import Clock
from stancorr.models.adaptive import nuts, shortcuts
from stancorr.models.adaptive.through_stan import StanLikelihood

quick = settings(max_examples=20, deadline=None, derandomize=True)
SOURCE = sc.stan_path("models/dynamic.stan").read_text()


def noisy(trials=6, missing=0.0):
    """With an offset for each trial, so that there is slow noise."""
    rng = np.random.default_rng(0)
    y = rng.standard_normal((trials, 12, 3)) + 2 * rng.standard_normal((trials, 1, 3))
    return np.where(rng.random(y.shape) < missing, np.nan, y)


def through_stan(model):
    core, job = model._model.core, small_study.job_of(model)
    data = core.route().whole
    bound = core.program.bind(data)
    return job, data, bound, StanLikelihood(job.layout, bound)


def edited(tmp_path, old, new, y=None, **options):
    assert old in SOURCE
    (tmp_path / "mine.stan").write_text(SOURCE.replace(old, new))
    return sc.DynamicModel(noisy() if y is None else y, stan_file=tmp_path / "mine.stan", **options)


def test_the_default_program_is_short():
    lines = [line.strip() for line in SOURCE.splitlines()]
    assert len([line for line in lines if line and not line.startswith("//")]) <= 60


MODELS = {
    "plain": lambda: sc.DynamicModel(noisy()),
    "one series": lambda: sc.DynamicModel(noisy(1), times=np.arange(12) ** 1.5),
    "missing, band": lambda: sc.DynamicModel(noisy(missing=0.2), band=2),
    "plugged in": lambda: sc.DynamicModel(noisy(), mean=0, sd="steady"),
    "student": lambda: sc.DynamicModel(noisy(missing=0.1), likelihood="student-t"),
    "student, known sd": lambda: sc.DynamicModel(noisy(), sd=2, likelihood="student-t"),
    "study": lambda: sc.StudyModel(
        small_study.recording(lacking=True, subjects=4, trials=8, channels=3),
        "condition + age + (1 + condition | subject)",
    ),
}


@pytest.mark.filterwarnings("ignore:.*band")
@pytest.mark.parametrize("name", MODELS)
def test_compiled_code_gives_the_programs_density_on_all_the_data(name):
    job, _, _, stan = through_stan(MODELS[name]())
    assert job.data is None, "the shipped program should run compiled"
    compiled = job.parts()[0].target.likelihood
    assert shortcuts.agree(job.layout, compiled, stan)
    (point, linear), (other, _), _ = shortcuts.probes(job.layout)
    for block in job.layout.blocks:
        compiled.scores(point, linear, block.curves, other.values)
        first = point.scores[block.curves]
        stan.scores(point, linear, block.curves, other.values)
        assert first == pytest.approx(point.scores[block.curves], rel=1e-5, abs=1e-4)


@pytest.mark.parametrize("likelihood", ["normal", "student-t"])
def test_the_programs_likelihood_is_scipys(likelihood):
    model = sc.DynamicModel(noisy(missing=0.15), likelihood=likelihood, weight=0.5)
    job, data, bound, _ = through_stan(model)
    flat, gaps = job.program.bind(data | {"weight": 0.0}), []
    for point, _ in shortcuts.probes(job.layout):
        position = job.layout.position_of(point)
        position[bound.layout["noise_raw"]] = 0
        found, total = bound.constrain(position, everything=True), 0.0
        for (m, n), seen in np.ndenumerate(np.isfinite(job.problem.y).any(axis=2)):
            y = job.problem.y[m, n]
            corr, kept = np.eye(3), np.isfinite(y)
            corr[np.tril_indices(3, -1)] = corr.T[np.tril_indices(3, -1)] = found["corr"][n]
            scale = (corr * np.outer(found["sigma"][n], found["sigma"][n]))[np.ix_(kept, kept)]
            if seen and likelihood == "normal":
                total += stats.multivariate_normal.logpdf(y[kept], found["mu"][n, kept], scale)
            elif seen:
                total += stats.multivariate_t.logpdf(
                    y[kept], found["mu"][n, kept], scale, found["nu"]
                )
        gaps.append(bound.log_density(position) - flat.log_density(position) - 0.5 * total)
    assert np.ptp(gaps) < 1e-7


def test_other_numbers_in_a_prior_stay_compiled_and_take_effect(tmp_path):
    job = small_study.job_of(edited(tmp_path, "log(0.05), 1.3", "log(0.3), 0.2"))
    at, priors = job.layout.names["typical_amplitude"], job.layout.priors
    assert job.data is None
    assert (priors.location[at], priors.spread[at]) == pytest.approx((np.log(0.3), 0.2))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("open_rows(first, 1.5, 0.01)", "open_rows(first, 1.5, 0.02)"),
        ("smooth(sd_raw, frequency, 1,", "smooth(sd_raw, frequency, 1.01,"),
        ("curves[1] +=", "curves[2] +="),
    ],
)
def test_any_other_changed_number_goes_through_stan(tmp_path, old, new):
    assert small_study.job_of(edited(tmp_path, old, new)).data is not None


def test_an_edited_prior_keeps_the_condensed_trials_and_an_edited_likelihood_does_not(tmp_path):
    y = noisy(20)
    prior = edited(tmp_path, "~ lognormal(log(0.05), 1.3)", "~ exponential(5)", y)
    assert small_study.job_of(prior).data["M"] == 4
    heavy = edited(tmp_path, "dynamic_normal_lpdf(y |", "dynamic_student_t_lpdf(y | 5, 5,", y)
    assert small_study.job_of(heavy).data["M"] == 20


@pytest.mark.parametrize(
    ("old", "new", "tails", "power"),
    [
        ("~ lognormal(log(0.05), 1.3)", "~ exponential(5)", 0, 1),
        ("target += weight *", "target += 0.5 * weight *", 0, 0.5),
        ("dynamic_normal_lpdf(y |", "dynamic_student_t_lpdf(y | 5, 5,", 5, 1),
        ("unit_rows(basis * (curves +", "unit_rows(basis * (-curves +", None, 1),
    ],
)
def test_an_edit_is_steered_by_the_compiled_likelihood_nearest_to_it(
    tmp_path, old, new, tails, power
):
    y = sc.simulate.waves("small", length=40, seed=1).y
    sampler = small_study.job_of(edited(tmp_path, old, new, y, weight=1)).parts()[0]
    state = sampler.start(rng := np.random.default_rng(0))
    for iteration in range(40):
        state = sampler.sweep(state, rng, Clock(iteration, 50))[0]
    number = state.tuning["stand_in"]
    assert (sampler.target.stand_ins[number](1)._fixed_nu if number >= 0 else None) == tails
    assert state.tuning["power"] == pytest.approx(power, abs=1e-3)
    assert state.tuning["trusted"] == (tails is not None)


def test_a_chain_that_has_not_moved_still_finds_the_right_steering(tmp_path):
    y = sc.simulate.waves("small", length=40, seed=1).y
    model = edited(tmp_path, "dynamic_normal_lpdf(y |", "dynamic_student_t_lpdf(y | 5, 5,", y)
    sampler = small_study.job_of(model).parts()[0]
    number = sampler.start(np.random.default_rng(0)).tuning["stand_in"]
    assert sampler.target.stand_ins[number](1)._fixed_nu == 5


@quick
@given(st.integers(1, 12), st.integers(2, 5), st.integers(0, 10**6))
def test_condensed_trials_keep_the_mean_and_covariance(trials, channels, seed):
    y = np.random.default_rng(seed).standard_normal((trials, 3, channels)) + 5
    few = shortcuts.condense(y)
    assert len(few) == min(trials, channels + 1)
    assert few.mean(axis=0) == pytest.approx(y.mean(axis=0))
    first, second = (np.einsum("mni,mnj->nij", x, x) / len(x) for x in (y, few))
    assert second == pytest.approx(first)


def test_the_coordinates_of_nuts_have_the_right_jacobian():
    job, data, bound, _ = through_stan(sc.DynamicModel(noisy()[:, :5, :2]))
    program, extended = nuts.baseline(job, job.parts()[0].target, data)
    free, gaps = program.bind(extended), []

    positive = set(job.layout.names) - {"place", "softness"}

    def original(position):
        """The program's own parameters, with the steady coordinates in place of the rows."""
        found = free.constrain(position, everything=True)
        own = [np.log(found[n]) if n in positive else found[n] for n in bound.layout]
        return np.concatenate([*(np.ravel(x, order="F") for x in own), found["steady_z"]])

    for seed in range(3):
        position = 0.4 * np.random.default_rng(seed).standard_normal(free.size)
        steps = 1e-6 * np.eye(free.size)
        slopes = np.array([original(position + h) - original(position - h) for h in steps]) / 2e-6
        volume = np.linalg.slogdet(np.delete(slopes, bound.layout["steady"], axis=1))[1]
        *theirs, z = original(position)
        area = mercator.log_area(np.array([z]), job.problem.covariance.structure)[0]
        gaps.append(
            free.log_density(position) - bound.log_density(np.array(theirs)) - area - volume
        )
    assert np.ptp(gaps) < 1e-4


@quick
@given(st.integers(2, 5), st.integers(0, 10**6))
def test_the_area_of_the_rows_is_that_of_their_tangents(channels, seed):
    structure = build_structure([str(k) for k in range(channels)], None, None)
    z = np.random.default_rng(seed).standard_normal(len(structure.pair_entries))
    steps = 1e-6 * np.eye(len(z))
    rows = [mercator.to_rows(z + h, structure) - mercator.to_rows(z - h, structure) for h in steps]
    tangents = np.array(rows) / 2e-6
    expected = 0.5 * np.linalg.slogdet(tangents @ tangents.T)[1]
    assert mercator.log_area(z, structure)[0] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("size", [2, 7, 64, 300, 700])
def test_the_basis_is_orthogonal_at_uneven_times(size):
    times = np.r_[0, np.cumsum(np.random.default_rng(size).uniform(0.2, 2, size - 1))]
    functions = build_basis(times / times[-1]).functions
    assert functions.T @ functions / size == pytest.approx(np.eye(functions.shape[1]), abs=1e-7)
    assert functions[:, 0] == pytest.approx(1)
