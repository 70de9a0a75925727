import pickle

import numpy as np
import pandas as pd
import pytest
from synthetic_fit import study_fit

import stancorr as sc

TWO = {"group": ["patient", "control"], "condition": ["go", "stop"]}
STATISTICS = ["mean", "lower", "upper", "ess_bulk", "r_hat"]


def test_tables_have_a_column_for_each_factor():
    fit = study_fit(TWO)
    table, draws = fit.correlation(prob=0.8), fit.idata.posterior["corr"]
    assert list(table) == ["group", "condition", "time", "a", "b", *STATISTICS]
    np.testing.assert_allclose(table.upper, draws.quantile(0.9, ("chain", "draw")).values.ravel())
    rows = table.query("group == 'control' and condition == 'go' and a == 'c1'")
    np.testing.assert_allclose(rows["mean"], draws[:, :, 2, :, 0].mean(("chain", "draw")))
    pd.testing.assert_frame_equal(fit.summary("corr", prob=0.8), table)
    matrices = fit.correlation_matrix()
    assert matrices.dims == ("group", "condition", "time", "a", "b")
    chosen = matrices.sel(group="control", condition="go", a="c0", b="c1")
    np.testing.assert_allclose(chosen, rows["mean"])
    sd = fit.idata.posterior["sd"].values
    np.testing.assert_allclose(fit.sd()["mean"], np.tile(sd.mean(axis=(0, 1)), 4 * 9))
    expected = draws.values[..., 0] * (sd[..., 0] * sd[..., 1])[..., None, None]
    covariance = fit.covariance(pairs=[("c0", "c1")])
    np.testing.assert_allclose(covariance["mean"], expected.mean(axis=(0, 1)).ravel())


def test_no_factor_leaves_one_cell():
    fit = study_fit({})
    assert list(fit.correlation()) == ["time", "a", "b", *STATISTICS]
    assert list(fit.correlation(by="subject"))[:2] == ["subject", "time"]
    assert fit.correlation_matrix().dims == ("time", "a", "b")
    pd.testing.assert_frame_equal(fit.summary("corr"), fit.correlation())


def test_subjects_slopes_and_variation():
    fit = study_fit()
    own = fit.correlation(by="subject", pairs=[("c0", "c1")])
    assert list(own)[:3] == ["subject", "condition", "time"]
    population = fit.idata.posterior["corr"][:, ::2, 1, :, 0].mean(("chain", "draw"))
    rows = own.query("subject == 's2' and condition == 'stop'")
    np.testing.assert_allclose(rows["mean"], population + 0.1, atol=1e-6)
    slope = fit.slope("age")
    assert list(slope) == ["time", "a", "b", "mean", "lower", "upper"]
    assert slope.query("time == 0.5")["mean"].values == pytest.approx([0.01, 0, 0], abs=6e-4)
    assert list(fit.variation()) == ["effect", "a", "b", *STATISTICS]
    assert fit.variation()["mean"].values == pytest.approx(0.1, abs=0.003)
    limits = fit.diagnostics()["min_ess"]
    assert (limits["corr"], limits["slope"], limits["unit_corr"]) == (400, 400, 100)


def test_contrasts_keep_the_draws_paired():
    result = study_fit(TWO).contrast("group", "control", "patient")
    table = result.difference(simultaneous=True).query("time == 0.5")
    for column in ("mean", "lower", "upper"):
        np.testing.assert_allclose(table[column], [0.4, 0, 0], atol=1e-9)
    assert "control minus patient: 1 of 3 pairs" in repr(result)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).timing(), result.timing())


def test_contrasts_average_the_other_factors_or_fix_them():
    corr = np.zeros((2, 40, 4, 9, 3)) + np.array([0.1, 0.2, 0.3, 0.7])[:, None, None]
    fit = study_fit(TWO, corr=corr)

    def size(**options):
        return fit.contrast("condition", "stop", "go", **options).difference()["mean"].values

    assert size() == pytest.approx(0.25)
    assert size(at={"group": "control"}) == pytest.approx(0.4)
    # Three channels that all correlate at r have the partial correlation r / (1 + r).
    assert size(at={"group": "patient"}, partial=True) == pytest.approx(0.2 / 1.2 - 0.1 / 1.1)
    assert "at group = control" in repr(
        fit.contrast("condition", "go", "stop", at={"group": "control"})
    )


@pytest.mark.parametrize(
    ("factor", "group", "columns"),
    [
        ("time", "mean", ["mean_", "time_"]),
        ("a", "a_", ["a_", "a__"]),
        ("corr", "sd", ["sd", "corr"]),
        ("left/right", "who ", ["who ", "left/right"]),
    ],
)
def test_a_factor_may_have_any_name(factor, group, columns, tmp_path):
    study_fit({factor: [1, 2]}, group=group).save(tmp_path / "fit.nc")
    fit, plain = sc.load(tmp_path / "fit.nc"), study_fit()
    assert isinstance(fit, sc.StudyFit)
    table = fit.correlation(by=group)
    assert list(table) == [*columns, "time", "a", "b", *STATISTICS]
    pd.testing.assert_frame_equal(table.iloc[:, 2:], plain.correlation(by="subject").iloc[:, 2:])
    pd.testing.assert_frame_equal(fit.variation(), plain.variation())
    assert fit.correlation_matrix().dims == (columns[1], "time", "a", "b")
    assert fit.contrast(factor, 2, "1").difference()["mean"].max() == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.contrast("task", "go", "stop"), "no factor 'task'.*'condition'"),
        (lambda fit: fit.contrast("age", 20, 30), r"use fit.slope\('age'\)"),
        (lambda fit: fit.contrast("subject", "s0", "s1"), "grouping factor"),
        (lambda fit: fit.contrast("condition", "go", "Stop"), "no level 'Stop'.*'go', 'stop'"),
        (lambda fit: fit.contrast("condition", "go", "go"), "two different levels"),
        (lambda fit: fit.contrast("condition", "go", "stop", at={"condition": "go"}), "at fixes"),
        (lambda fit: fit.slope("condition"), "use fit.contrast.*'age'"),
        (lambda fit: fit.correlation(by="person"), "grouping factor, 'subject'"),
        (lambda fit: fit.correlation(by="condition"), "already has a column"),
        (lambda _: study_fit(group=None).correlation(by="rat"), r"\(1 \| rat\)"),
        (lambda _: study_fit(group=None).variation(), "no grouping factor"),
        (lambda fit: sc.compare(fit, fit), "Use its contrast method"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(study_fit())
