import html
import re

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from synthetic_fit import fit_of, make_fit, rank_fit, static_fit, study_fit

import stancorr as sc
from stancorr.report import findings, methods, sections
from stancorr.report.page import write_report

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def small_pictures(monkeypatch):
    monkeypatch.setattr(sections, "_DPI", 20)


def words(path):
    return html.unescape(re.sub("<[^>]*>", "", path.read_text(encoding="utf-8")))


def test_a_study_is_told_in_sentences(tmp_path):
    fit = study_fit(channels=["C3", "O1"], samples=(4, 400))
    y = np.random.default_rng(0).normal(size=(60, 9, 2))
    y[:25, 3:6, 1] += 2 * y[:25, 3:6, 0]
    ages = {"age": np.random.default_rng(1).normal(size=60)}
    recording = sc.Recording(y, fit.times, fit.channels, ["go"] * 25 + ["stop"] * 35, ages)
    detection = sc.detect(recording, "condition + age", permutations=199, seed=4)
    found, absent = detection.table.itertuples()
    fit.report(tmp_path / "report.html", recording=recording, detection=detection)
    page = words(tmp_path / "report.html")
    slope = fit.slope("age")["mean"][4]
    for sentence in (
        "go (25), stop (35)",
        "The test finds an effect of condition in 1 of 1 pair",
        f"{found.a} with {found.b}: p = {found.p_familywise:.2g}, strongest from "
        f"{found.start:.2g} to {found.end:.2g}.",
        "permutations of 60 trials; seed 4)",
        f"no effect of age in any of 1 pair (smallest family-wise p = {absent.p_familywise:.2g})",
        "O1 with C3 is lower in go than in stop, by up to 0.20 (95% interval 0.20 to 0.20) at "
        "time 0.5 (0.5 to 0.5). It reaches half that size at time 0.38",
        f"At time 0.5, one unit more of age goes with a change of {slope:+.2g}",
        "StudyModel: condition + age + (1 | subject)",
        "in 4 chains of 400 draws after 300 warm-up iterations (seed 1)",
        "The chains converged",
        "doi:10.1214/19-BA1173",
    ):
        assert sentence in page
    assert "NOT" not in page and not plt.get_fignums()


def test_change_is_told_apart_from_an_uncertain_level():
    rng = np.random.default_rng(0)
    corr = 0.3 + 0.1 * rng.normal(size=(2, 200, 1, 3)) + 0.005 * rng.normal(size=(2, 200, 6, 3))
    corr[:, :, 4, 2] += 0.05
    corr[:, :, 1, 2] -= 0.02
    times = pd.date_range("2020-01-01", periods=6).values
    fit = fit_of({"corr": corr, "sd": corr}, times, list("xyz"), np.tril_indices(3, -1))
    verdict, line = findings.of_change(fit._curves("corr")[0])
    assert verdict.startswith("1 of 3 pairs shows a clear change")
    assert re.fullmatch(
        r".* z with y is lowest \(0.2\d\) at 2020-01-02 and highest \(0.3\d\) at 2020-01-05.", line
    )


def test_separate_fits_are_compared_and_their_faults_come_first(tmp_path):
    fits = {"left": make_fit(2, shift=1.0, diverging=2), "right": make_fit(2, weight=0.25)}
    write_report(tmp_path / "report.html", fits, notes=["c0 is nearly flat"])
    page = words(tmp_path / "report.html")
    assert page.index("NOT converged, so do not rely") < page.index("left minus right")
    assert "higher in left than in right" in page and "already above half" in page
    assert "c0 is nearly flat" in page and "2 of 60 iterations diverged" in page
    assert "For right: The likelihood was raised to the power 0.25" in page


@pytest.mark.parametrize(
    ("make", "sentence"),
    [
        (lambda: rank_fit(7), "only at the 12 of 21 pairs"),
        (
            lambda: static_fit(corr=np.linspace([0.4, -0.1, -0.1], [0.6, 0.1, 0.1], 40)[None]),
            "For 1 of 3 pairs, the 95% credible interval excludes zero.The correlation of y with x",
        ),
    ],
)
def test_other_kinds_of_fit(make, sentence, tmp_path):
    make().report(tmp_path / "report.html")
    assert sentence in words(tmp_path / "report.html")


def test_nothing_is_lost_to_a_mistake(tmp_path):
    fit, path = make_fit(2), tmp_path / "report.html"
    other = sc.Recording(np.zeros((3, 2)), channels=["c0", "Fz"])
    for options, message in (
        ({"recording": other}, "lacks the fitted channels 'c1'"),
        ({"recording": other.y}, "must be a Recording"),
        ({"detection": fit.correlation()}, "from sc.detect"),
        ({"contrasts": [("go", "stop")]}, "sc.compare or fit.contrast"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            fit.report(path, **options)
    assert not list(tmp_path.iterdir())
    path.write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        fit.report(path)
    assert path.read_text() == "mine"


def test_notebooks_get_text():
    names = ["<b>$a$", "x & y"]
    fit = make_fit(names)
    for shown in (fit, sc.compare(make_fit(names, shift=1.0), fit), study_fit({names[0]: [1, 2]})):
        markup = shown._repr_html_()
        assert "<b>" not in markup and "$a$" not in markup and "NOT converged" in markup
        assert names[0] in html.unescape(re.sub("<[^>]*>", "", markup))


@pytest.mark.parametrize(
    ("settings", "said", "unsaid"),
    [
        (
            {"mean": "given", "sd": "process", "processes": {"corr": {"kernel": "matern"}}},
            ["mean was taken as known", "deviation was inferred", "shared one Matérn kernel"],
            ["pattern"],
        ),
        (
            {"rank": 2, "mean": "given", "sd": "steady", "weight": 0.5, "weight_source": "given"},
            ["at most 2 spatial patterns", "only through the patterns", "0.5, set by the analyst"],
            ["Cholesky"],
        ),
        ({"methods": "Its own words.", "weight": 0.5}, ["Its own words."], ["power"]),
        (
            {"likelihood": "edited", "methods": "Its own words.", "mean": "given", "sd": "given"},
            ["an edited Stan program"],
            ["own words", "as known", "multivariate"],
        ),
    ],
)
def test_the_methods_describe_the_model_in_force(settings, said, unsaid, monkeypatch):
    fit = make_fit(2)
    monkeypatch.setattr(type(fit), "settings", settings)
    text = methods.paragraph({"": fit}, None, [], None)
    assert all(words in text for words in said) and not any(words in text for words in unsaid)
