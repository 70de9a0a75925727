"""An edited program is the model that runs, whichever shortcuts its size allows."""

import difflib
from pathlib import Path

import numpy as np
import pytest
import small_study

import stancorr as sc
from stancorr.mcmc.basis_curves.target import log_prior
from stancorr.mcmc.scan import Clock
from stancorr.models.adaptive import shortcuts
from stancorr.structures import columns

pytestmark = pytest.mark.filterwarnings("ignore::stancorr.ConvergenceWarning")

SOURCE = sc.stan_path("models/dynamic.stan").read_text()
EXAMPLES = {file.stem: file for file in (Path(__file__).parents[3] / "examples/edits").iterdir()}
SHORT = {"seed": 1, "chains": 1, "tune": 60, "draws": 60, "cores": 1}
NORMAL = "target += weight * dynamic_normal_lpdf(y | seen, centre, log_sd, L, first);"


def parameter(declaration):
    return "}\ntransformed parameters {", f"{declaration}\n}}\ntransformed parameters {{"


def generated(statement):
    return "sigma = exp(basis * sd_curves);", f"sigma = exp(basis * sd_curves);\n{statement}"


LOG_LIKELIHOOD = generated(
    "int trials = M; real first_sum = sum(y[1]); real total = dynamic_normal_lpdf(y | seen, mu, "
    "log(sigma), unit_rows(basis * curves, first), first);"
)
EDITS = {
    "a function": [
        ("functions {", "functions { real thin_lpdf(real x) { return -8 * x ^ 1.5; }"),
        ("typical_amplitude ~ lognormal(log(0.05), 1.3);", "typical_amplitude ~ thin();"),
    ],
    "transformed data": [
        ("}\nparameters {", "}\ntransformed data { real guess = 0.1 * sd(y[M]); }\nparameters {"),
        ("lognormal(log(0.05), 1.3)", "lognormal(log(guess), 0.5)"),
    ],
    "a spread of one's own": [
        parameter("real<lower=0> spread;"),
        ("lognormal(log(0.12), 0.8);", "lognormal(log(0.12), spread); spread ~ gamma(16, 20);"),
    ],
    "degrees of freedom": [
        parameter("real<lower=3> freedom;"),
        ("dynamic_normal_lpdf(y |", "dynamic_student_t_lpdf(y | freedom, freedom,"),
        ("model {", "model { freedom ~ gamma(6, 0.5);"),
    ],
    "a gain for each trial": [
        parameter("vector[M] gain;"),
        (
            NORMAL,
            "gain ~ normal(0, 0.2); for (m in 1:M) target += weight * dynamic_normal_lpdf("
            "y[m:m] | seen[m:m], centre, log_sd + gain[m], L, first);",
        ),
    ],
    "hum": [
        parameter("row_vector[D] hum;"),
        ("seen, centre, log_sd", "seen, centre + sin(2.9 * (N - 1) * t) * hum, log_sd"),
        ("model {", "model { hum ~ std_normal();"),
    ],
    "a trial left out": [("(y | seen, centre", "(y[2:] | seen[2:], centre")],
    "the log likelihood": [LOG_LIKELIHOOD],
    "a replicate": [generated("real again = normal_rng(y[M, 1, 1], sigma[1, 1]);")],
}
NAMES = [*EDITS, *EXAMPLES]
# Trials are condensed beyond three, and a mean can be too fast for the basis beyond 64 times.
SIZES = {"few": (3, 8, 0), "many": (10, 8, 0), "long": (6, 70, 0), "holes": (8, 8, 0.15)}


def trials_of(size):
    (trials, times, missing), rng = SIZES[size], np.random.default_rng(1)
    y = rng.standard_normal((trials, times, 2)) @ [[1, 0.5], [0, 1]]
    y += (np.sin(2.9 * np.arange(times)) + 0.7 * regressor(times))[:, None]
    return np.where(rng.random(y.shape) < missing, np.nan, y)


def regressor(times):
    return np.random.default_rng(2).standard_normal(times)


def written(tmp_path, edits, source=SOURCE):
    for old, new in edits:
        assert source.count(old) == 1, old
        source = source.replace(old, new)
    (tmp_path / "mine.stan").write_text(source)
    return tmp_path / "mine.stan"


def model_of(name, size, tmp_path):
    y = trials_of(size)
    data = {"regressor": {"x": regressor(y.shape[1])}, "periodic": {"period": 0.4}}.get(name)
    file = EXAMPLES.get(name) or written(tmp_path, EDITS[name])
    return sc.DynamicModel(y, stan_file=file, data=data, weight=None)


@pytest.mark.parametrize("name", NAMES)
def test_what_runs_is_the_program_on_the_raw_data(name, tmp_path):
    for size in SIZES:
        model, rng = model_of(name, size, tmp_path), np.random.default_rng(0)
        core, y = model._model.core, trials_of(size)
        raw = np.nan_to_num((y - np.nanmean(y, axis=(0, 1))) / np.nanstd(y, axis=(0, 1)))
        bound = core.program.bind(core.route().whole | {"y": raw, "M": len(y)})
        job, gaps = core.job(), []
        sampler, recorder = job.parts()
        state = sampler.start(rng)
        for iteration in range(4):
            state = sampler.sweep(state, rng, Clock(iteration, 0))[0]
            point = sampler.walker(state).point
            position = job.layout.position_of(point)
            gaps.append(
                bound.log_density(position) + job.layout.log_area(point) - state.log_density
            )
        assert np.ptp(gaps) < 1e-3, size
        ours = recorder.record(sampler, state, np.random.default_rng(5))
        stan = recorder.convert(bound.constrain(position, np.random.default_rng(5), True), 0)
        for variable in stan:
            assert ours[variable] == pytest.approx(stan[variable], abs=1e-4), (size, variable)
        assert state.log_density > log_prior(job.layout.priors, point) - 5 * y.size


@pytest.mark.validate
@pytest.mark.parametrize(
    ("name", "size"), [(name, [*SIZES][k % 4]) for k, name in enumerate(NAMES, 1)]
)
def test_an_edit_agrees_with_nuts_on_the_raw_data(name, size, tmp_path, monkeypatch):
    ours = model_of(name, size, tmp_path).sample(seed=1, cores=1)
    monkeypatch.setattr(shortcuts, "condense", lambda trials: trials)
    baseline = model_of(name, size, tmp_path).sample_nuts(
        seed=1, chains=2, tune=200, draws=600 if size == "long" else 1500, cores=1, engine="stanli"
    )
    check = sc.agreement(ours, baseline)
    assert check.verdict == "agree", check
    assert set(ours.idata["posterior"]) == set(baseline.idata["posterior"])


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_differs_from_the_shipped_program_only_where_it_says(name):
    mine = EXAMPLES[name].read_text()
    lines = [text[text.index("functions {") :].splitlines() for text in (SOURCE, mine)]
    changes = difflib.SequenceMatcher(None, *lines, autojunk=False).get_opcodes()
    added = ["".join(lines[1][j:end]) for kind, *_, j, end in changes if kind != "equal"]
    assert added and all("EDIT" in text for text in added if text and name != "no_episodes")


@pytest.mark.parametrize(
    ("name", "compiled", "predicts"),
    [
        ("own_hyperparameter", True, True),
        ("rough", True, True),
        ("periodic", True, False),
        ("no_episodes", True, True),
        ("the log likelihood", True, True),
        ("a function", False, True),
    ],
)
def test_the_route_follows_what_the_program_computes(name, compiled, predicts, tmp_path):
    model = model_of(name, "many", tmp_path)
    assert ("compiled code, since" in repr(model)) == compiled
    fit = model.sample(**SHORT)
    assert fit.settings["audit"]["passed"]
    if predicts:
        assert np.isfinite(fit.predict([9.0], seed=1).correlation()["mean"]).all()
    else:
        with pytest.raises(ValueError, match="edited"):
            fit.predict([9.0], seed=1)


@pytest.mark.parametrize("earlier", [False, True], ids=["today's", "a copy of 0.2.0"])
def test_a_regressor_keeps_its_fast_part(earlier, tmp_path):
    rng, file = np.random.default_rng(1), EXAMPLES["regressor"]
    x = rng.standard_normal(200)
    y = 0.7 * x[:, None] + rng.standard_normal((20, 200, 2))
    if earlier:
        file = written(tmp_path, [], without_evoked(file.read_text()))
    model = sc.DynamicModel(y, stan_file=file, data={"x": x})
    fit = model.sample(**SHORT)
    beta = fit.idata["posterior"]["beta"].values[0] * fit.idata["constant_data"]["scale"].values
    assert beta.mean(axis=0) == pytest.approx(np.polyfit(x, y.mean(axis=0), 1)[0], abs=0.015)
    assert "left in y" in repr(model)
    assert abs(fit.correlation()["mean"].mean()) < 0.05


def without_evoked(source):
    lines = [line for line in source.splitlines() if "] evoked;" not in line]
    return "\n".join(lines).replace("evoked + ", "")


def test_a_fast_evoked_response_is_no_correlation_under_any_edit_that_leaves_the_mean(tmp_path):
    rng = np.random.default_rng(1)
    y = 2 * rng.standard_normal((200, 1)) * (np.arange(200) % 2)[:, None]
    y = y + rng.standard_normal((20, 200, 2))
    fast = np.diff(y.mean(axis=0), axis=0)
    for source in (SOURCE, without_evoked(SOURCE)):
        file = written(tmp_path, EDITS["degrees of freedom"], source)
        fit = sc.DynamicModel(y, stan_file=file).sample(**SHORT)
        assert fit.correlation()["mean"].mean() < 0.35  # it is 0.67 with the response left in
        found = np.diff(fit.idata["posterior"]["mean"].mean(["chain", "draw"]), axis=0)
        assert np.corrcoef(found.ravel(), fast.ravel())[0, 1] > 0.9


def test_a_studys_generated_quantities_see_its_trials(tmp_path):
    source = sc.stan_path("models/study.stan").read_text()
    edit = "array[G] matrix[N, P] corr;", "int trials = M; array[G] matrix[N, P] corr;"
    recording = small_study.recording(subjects=2, trials=12)
    model = sc.StudyModel(
        recording, "condition + (1 | subject)", stan_file=written(tmp_path, [edit], source)
    )
    assert (model.sample(**SHORT | {"draws": 4}).idata["posterior"]["trials"] == 24).all()


def break_the_compression(monkeypatch):
    summarise = columns._summarise
    monkeypatch.setattr(
        columns, "_summarise", lambda *x: (1.01 * summarise(*x)[0], summarise(*x)[1])
    )


@pytest.mark.parametrize("study", [False, True])
def test_compiled_code_that_breaks_after_its_check_fails_the_audit(study, monkeypatch, tmp_path):
    recording = small_study.recording(subjects=2, trials=8)
    model = sc.StudyModel(recording, "condition + (1 | subject)") if study else None
    model = model or sc.DynamicModel(recording.y)
    assert (
        "confirmed the compiled code on all" in model.sample(**SHORT).settings["audit"]["summary"]
    )
    break_the_compression(monkeypatch)
    with pytest.warns(UserWarning, match="compiled code differed from Stan's.*judge='stan'"):
        fit = model.sample(**SHORT)
    assert not fit.settings["audit"]["passed"]
    assert fit.correlation().equals(model.sample(**SHORT, judge="stan").correlation())
    if not study:
        fit.report(tmp_path / "report.html")
        assert "So it was discarded" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("trials", [8, 3000])
def test_compiled_code_that_is_broken_from_the_start_is_not_used(trials, monkeypatch):
    break_the_compression(monkeypatch)
    monkeypatch.setattr("stancorr.models.adaptive.route._AUDITED_TERMS", 1000)
    model = sc.DynamicModel(np.random.default_rng(0).standard_normal((trials, 4, 2)))
    with pytest.warns(UserWarning, match="compiled code differs"):
        assert "Stan judges every iteration" in repr(model)


def test_an_edit_that_no_probe_reaches_is_caught_by_the_audit(tmp_path):
    y = sc.simulate.from_curves(np.arange(8), np.full(8, 0.999), trials=30, seed=1).y
    wall = NORMAL, NORMAL + "target += -1000 * square(fmax(curves[1, 1] - 3.5, 0));"
    model = sc.DynamicModel(y, stan_file=written(tmp_path, [wall]))
    with pytest.warns(UserWarning, match="differed from Stan's"):
        fit = model.sample(**SHORT | {"tune": 200})
    assert np.arctanh(fit.idata["posterior"]["corr"].values).mean() < 3.6
