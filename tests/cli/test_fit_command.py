import json
import re
import signal
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from synthetic_fit import make_fit
from toy_job import run_python

import stancorr as sc
from stancorr.cli import analysis, outputs
from stancorr.cli.command import main
from stancorr.cli.plan import Plan
from stancorr.cli.saving import tags

QUICK = ["--seed", "1", "--chains", "2", "--tune", "30", "--draws", "30", "--cores", "1"]
ONE_FIT = {"report.html", "run.json", "fit.nc", "correlation.png", "heatmap.png"}
ONE_FIT |= {f"{name}.csv" for name in ("correlation", "mean", "sd", "diagnostics")}
pytestmark = pytest.mark.filterwarnings("always::UserWarning")


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    """Two channels that correlate at +0.7 in one condition and at -0.7 in the other."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(analysis, "_forecast", lambda *_: "")  # It would build every sampler.
    y = np.random.default_rng(1).normal(size=(2, 8 * 30, 2))
    y[..., 1] += [[1], [-1]] * y[..., 0]
    table = pd.DataFrame(y.reshape(-1, 2), columns=["=A1", "$x_$"])
    table["time"] = np.tile(np.arange(-10, 20) / 100, 16)
    table["trial"] = np.repeat(range(16), 30)
    table["condition"] = np.repeat(["../up", "down"], 240)
    table.to_csv("two.csv", index=False)
    table[:240].drop(columns="condition").to_csv("one.csv", index=False)


@pytest.fixture
def no_sampling(monkeypatch):
    monkeypatch.setattr(analysis, "_sample", lambda *_: pytest.fail("sampling began"))


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.is_file()}


def test_the_command_gives_what_the_library_gives(tmp_path, capsys):
    steps = ["--bandpass", "5-15", "--decimate", "2", "--window", "-0.06", "end"]
    model = ["--channels", "$x_$,=A1", "--weight", "0.5", "--likelihood", "student-t"]
    assert main(["fit", "one.csv", *steps, *model, *QUICK, "--strict"]) == 3
    warning = capsys.readouterr().err
    assert "warning: The fit has not converged" in warning and "--tune 500 --draws" in warning

    recording = sc.read("one.csv", channels=["$x_$", "=A1"])
    recording = recording.bandpass((5, 15)).decimate(2).window(-0.06)
    with pytest.warns(sc.ConvergenceWarning):
        fit = sc.DynamicModel(recording, weight=0.5, likelihood="student-t").sample(
            seed=1, chains=2, tune=30, draws=30, cores=1
        )
    table = pd.read_csv("results/correlation.csv")
    assert list(table) == list(fit.correlation())
    assert_allclose(table["mean"], fit.correlation()["mean"])
    assert set(table["a"]) == {"'=A1"}
    saved = sc.load("results/fit.nc")
    assert_array_equal(saved.idata.posterior["corr"], fit.idata.posterior["corr"])
    assert {file.name for file in (tmp_path / "results").iterdir()} == ONE_FIT


def test_conditions_are_compared_and_results_are_replaced_only_when_asked(tmp_path, capsys):
    out = tmp_path / "results"
    assert main(["fit", "two.csv", *QUICK]) == 0
    difference = pd.read_csv(out / "difference.csv")
    assert set(difference["condition_a"]) == {"../up"}
    assert difference["mean"].between(1.1, 1.7).all()
    assert len(pd.read_csv(out / "intervals.csv")) == 1
    (found,) = pd.read_csv(out / "detection.csv").itertuples()
    assert (found.term, found.p_familywise < 0.01) == ("condition", True)
    assert "../up minus down" in (out / "report.html").read_text(encoding="utf-8")

    study, up = sc.load(out / "fit.nc"), sc.load(out / "fit-up.nc")
    assert type(study) is sc.StudyFit and type(up) is sc.DynamicFit
    assert_allclose(
        study.contrast("condition", "../up", "down").difference()["mean"], difference["mean"]
    )
    own = study.correlation().query("condition == '../up'")
    assert_allclose(up.correlation()["mean"], own["mean"])
    assert_array_equal(up.idata.observed_data["y"], sc.read("two.csv").select(condition="../up").y)
    assert up.predict([0.005], seed=1).correlation()["mean"].between(0.5, 0.9).all()
    assert up.predictive_check(seed=1, draws=20)["p_value"].between(0.01, 0.99).any()
    assert len(sc.compare(up, sc.load(out / "fit-down.nc")).intervals()) == 1

    (out / "notes.txt").write_text("mine")
    before = contents(out)
    assert main(["fit", "two.csv", *QUICK]) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert main(["fit", "one.csv", *QUICK, "--overwrite", "--channels", "Oz"]) == 1
    assert contents(out) == before

    assert main(["fit", "two.csv", "--pool", *QUICK, "--overwrite"]) == 0
    assert set(contents(out)) == ONE_FIT | {"notes.txt"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv"], "absent.csv: No such file"),
        (["one.csv", "--channels", "Oz", "Pz"], "no channel 'Oz'"),
        (["one.csv", "--channels", "=A1"], "at least 2 channels"),
        (["one.csv", "--out", "two.csv"], "must be a folder"),
        (["one.csv", "--out", "two.csv/inside"], "two.csv"),
        (["one.csv", "--bandpass", "40-80"], "give --rate"),
        (["one.csv", "--bandpass", "5-15", "--decimate", "3"], "the most that keeps it is 2"),
        (["one.csv", "--bandpass", "ripple"], "a name or a range in Hz like 8-13"),
        (["one.csv", "--window", "5", "6"], "no time lies in the window"),
        (["one.csv", "--stan-file", "absent.stan"], "absent.stan"),
        (["one.csv", "--sheet", "x"], "--sheet does not apply"),
        (["one.csv", "--window", "-5e0", "-.4E1"], "no time lies in the window from -5e0"),
        (["one.csv", "--window", "start", "0", "--missing", "-1e30", "--sheet", "x"], "--sheet"),
        (["two.csv", "--conditions", "left"], "no condition 'left'"),
        (["two.csv", "--formula", "conditon"], "Did you mean 'condition'?"),
        (["two.csv", "--formula", "condition + ("], "formula"),
        (["one.csv", "--rank", "1", "--band", "2"], "--rank cannot be combined with --band"),
    ],
)
def test_errors_are_one_line_and_come_before_sampling(
    arguments, message, capsys, tmp_path, no_sampling
):
    assert main(["fit", *arguments]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("stancorr: error: ") and message in line
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize(
    "flags", [["--draws", "0"], ["--band", "beta"], ["--weight", "2"], ["--bandpass", "4"], ["-x"]]
)
def test_bad_usage(flags, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["fit", "one.csv", *flags])
    (line,) = capsys.readouterr().err.splitlines()
    assert flags[0] in line


def test_existing_files_and_the_input_are_safe(tmp_path, capsys, no_sampling):
    (tmp_path / "one.csv").rename("mean.csv")
    assert main(["fit", "two.csv", "--out", "."]) == 1
    assert "already has 'mean.csv'" in capsys.readouterr().err
    assert main(["fit", "mean.csv", "--out", ".", "--overwrite"]) == 1
    assert "would replace mean.csv" in capsys.readouterr().err


def test_advice_is_given_in_flags(capsys, no_sampling):
    np.save("series.npy", np.random.default_rng(1).normal(size=(50, 2)))
    assert main(["fit", "series.npy", "--sd", "empirical"]) == 1
    assert "Use --sd steady" in capsys.readouterr().err


def test_a_dry_run_writes_nothing(tmp_path, capsys, no_sampling):
    assert main(["fit", "two.csv", "--dry-run", "--mean", "0", "--sd", "steady"]) == 0
    assert "16 trials × 30 times × 2 channels" in capsys.readouterr().out
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize(
    ("flags", "models"),
    [
        ([], ["StudyModel"]),
        (["--weight", "0.5", "--mean", "0", "--sd", "1"], ["StudyModel"]),
        (["--sd", "steady", "--formula", "condition"], ["StudyModel"]),
        (["--sd", "steady"], ["DynamicModel"] * 2),
        (["--separate"], ["DynamicModel"] * 2),
        (["--stan-file", str(sc.stan_path("dynamic.stan"))], ["DynamicModel"] * 2),
        (["--pool"], ["DynamicModel"]),
        (["--conditions", "down"], ["DynamicModel"]),
    ],
)
def test_which_models_are_fitted(flags, models, capsys):
    assert main(["fit", "two.csv", "--dry-run", *flags]) == 0
    assert re.findall(r"^(\w+Model)\b", capsys.readouterr().out, re.MULTILINE) == models


def test_a_models_warning_is_shown_although_the_model_fails(monkeypatch, capsys):
    def too_large(*_, **__):
        warnings.warn("this will be slow. Pass rank=3", stacklevel=1)
        raise MemoryError("no room")

    monkeypatch.setattr(analysis, "DynamicModel", too_large)
    assert main(["fit", "two.csv", "--conditions", "down"]) == 1
    assert capsys.readouterr().err.splitlines() == [
        "stancorr: warning: condition 'down': this will be slow. Pass --rank 3",
        "stancorr: error: no room",
    ]


def test_separate_fits_are_compared_too(tmp_path):
    assert main(["fit", "two.csv", "--separate", "--no-test", *QUICK]) == 0
    assert pd.read_csv("results/difference.csv")["mean"].between(1.1, 1.7).all()
    written = set(contents(tmp_path / "results"))
    assert {"fit-up.nc", "report.html"} <= written and not {"fit.nc", "detection.csv"} & written


def test_rank_keeps_its_tables_to_the_channels_that_differ(monkeypatch, capsys, tmp_path):
    y = np.random.default_rng(1).normal(size=(24, 20, 14))
    y[::2, :, 12:] += 2 * np.random.default_rng(2).normal(size=(12, 20, 1))
    np.savez("cap.npz", y=y, conditions=["on", "off"] * 12)
    monkeypatch.setattr(outputs, "_MOST_ROWS", 100)
    monkeypatch.setattr(outputs, "_FEW_CHANNELS", 2)
    assert main(["fit", "cap.npz", "--rank", "1", "--conditions", "on,off", *QUICK]) == 0
    warning = "of 14 channels, the tables of curves hold only the 2"
    assert warning in capsys.readouterr().err
    assert warning.encode() in contents(tmp_path / "results")["report.html"]
    difference = pd.read_csv("results/difference.csv")
    assert {*difference["a"], *difference["b"]} == {"ch12", "ch13"}
    assert difference["mean"].mean() > 0.4
    assert len(pd.read_csv("results/patterns.csv")) == 14
    assert len(pd.read_csv("results/detection.csv")) == 91
    assert len(sc.load("results/fit.nc").correlation(pairs=[("ch0", "ch1")])) == 40


def test_letters_that_the_font_lacks_get_one_warning(tmp_path):
    with pytest.warns(UserWarning, match="font cannot show '前頭';") as caught:
        outputs.write(tmp_path, Plan([""], []), {"": make_fit(["前頭", "µ"])})
    assert len(caught) == 1
    assert set(pd.read_csv(tmp_path / "sd.csv")["channel"]) == {"前頭", "µ"}


def test_file_names_are_safe_and_distinct():
    names = [*tags(["Aa", "AA", "a/b", "a\\b", "..", "休息", "x" * 300, "a-vs-b"]).values()]
    assert len({name.lower() for name in names}) == len(names)
    assert all(name.isascii() and len(name) < 150 and not {*"/\\: "} & {*name} for name in names)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("stop", ["kill", "ctrl_c"])
def test_a_stopped_run_resumes_to_the_same_draws(tmp_path, capsys, stop):
    arguments = ["fit", "one.csv", "--chains", "1", "--tune", "20", "--draws", "100"]
    child = run_python(f"""
from stancorr.cli.command import main
when_checkpointed({stop}, chains=1, iteration=40)
sys.exit(main({arguments}))
""")
    if stop == "ctrl_c":
        assert child.returncode == 130
        assert sc.load("results/fit.nc").interrupted
        assert len(pd.read_csv("results/correlation.csv")) == 30
    else:
        assert child.returncode == -signal.SIGKILL

    assert main([*arguments, "--weight", "0.5"]) == 1
    assert main(arguments) == 0
    assert "Resuming" in capsys.readouterr().out
    assert not (tmp_path / "results" / ".stancorr-checkpoint").exists()
    seed = json.loads((tmp_path / "results" / "run.json").read_text())["seed"]
    with pytest.warns(sc.ConvergenceWarning):
        plain = sc.DynamicModel("one.csv").sample(seed=seed, chains=1, tune=20, draws=100)
    resumed = sc.load("results/fit.nc")
    assert_array_equal(resumed.idata.posterior["corr"], plain.idata.posterior["corr"])


def test_rows_get_their_own_scales_by_name(capsys):
    np.save("three.npy", np.random.default_rng(1).normal(size=(8, 30, 3)))
    assert main(["fit", "three.npy", "--prior", "per-row", "--dry-run"]) == 0
    assert "each row has its own" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["shared", "paper"])
def test_a_prior_by_name_gives_the_librarys_draws(name, capsys):
    assert main(["fit", "one.csv", "--prior", name, *QUICK]) == 0
    data = sc.read("one.csv")
    model = sc.DynamicModel.paper(data) if name == "paper" else sc.DynamicModel(data, prior=name)
    with pytest.warns(sc.ConvergenceWarning):
        fit = model.sample(seed=1, chains=2, tune=30, draws=30, cores=1)
    saved = sc.load("results/fit.nc")
    assert_array_equal(saved.idata.posterior["corr"], fit.idata.posterior["corr"])
    capsys.readouterr()
    assert main(["fit", "two.csv", "--prior", name, "--dry-run"]) == 0
    assert capsys.readouterr().out.count("UnitVectorGP") == 2
    with pytest.raises(SystemExit, match="2"):
        main(["fit", "two.csv", "--prior", name, "--formula", "condition"])
    assert f"--prior {name} does not take --formula" in capsys.readouterr().err
