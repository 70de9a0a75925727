"""A row of the table of quantities is all that a new one needs."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from synthetic_fit import make_fit, rank_fit, study_fit

import stancorr as sc
from stancorr.quantities import QUANTITIES, Quantity

TURN = (-np.pi, np.pi)


@pytest.fixture(autouse=True)
def rows():
    added = [
        Quantity("shared", "shared variance", ("correlation",), lambda r: r**2, (0, 1)),
        Quantity("lead", "lead", directed=True, advice="Fit a rhythm."),
        Quantity(
            "angle",
            "angle",
            ("correlation", "lead"),
            lambda real, imaginary: np.arctan2(imaginary, real),
            TURN,
            directed=True,
            circular=True,
        ),
    ]
    QUANTITIES.extend(added)
    yield
    del QUANTITIES[-len(added) :]
    plt.close("all")


def turned(angle, seed=1, **options):
    """Every pair's angle is this, give or take 0.1."""
    fit = make_fit(samples=(2, 200), seed=seed, **options)
    corr = fit.idata.posterior["corr"]
    angles = angle + 0.1 * np.random.default_rng(seed).standard_normal(corr.shape)
    fit.idata["posterior/corr"] = corr.copy(data=0.4 * np.cos(angles))
    fit.idata["posterior/lead"] = corr.copy(data=0.4 * np.sin(angles))
    return fit


def steady(fit):
    groups = fit.idata.to_dict()
    for name in ("/posterior", "/units"):
        if name in groups:
            groups[name] = groups[name].isel(time=4, drop=True)
    return type(fit)(xr.DataTree.from_dict(groups))


def test_one_row_gives_a_table_a_contrast_a_plot_and_a_report(tmp_path):
    fit = study_fit()
    squares = fit.idata.posterior["corr"].values ** 2
    assert "shared" in fit.measures and "angle" not in fit.measures
    np.testing.assert_allclose(fit.table("shared")["mean"], squares.mean((0, 1)).ravel())
    own = fit.idata["units/unit_corr"].values ** 2
    by_subject = fit.table("shared", by="subject")["mean"]
    np.testing.assert_allclose(by_subject, own.mean((0, 1)).ravel(), rtol=1e-4)
    result = fit.contrast("condition", "stop", "go", measure="shared")
    expected = np.diff(squares.mean((0, 1)), axis=0).ravel()
    np.testing.assert_allclose(result.difference()["mean"], expected, atol=1e-12)
    assert "in shared variance" in repr(pickle.loads(pickle.dumps(result)))
    assert fit.plot("shared").get_supylabel() == "Shared variance"
    fit.report(tmp_path / "report.html", measure="shared")
    text = (tmp_path / "report.html").read_text()
    assert "<h1>Shared variance" in text and "The shared variance of c1 with c0 is " in text


def test_a_fit_that_computes_its_pairs_has_the_row_too():
    fit = rank_fit()
    expected = (fit.correlation_matrix(draws=True) ** 2).mean(("chain", "draw"))
    np.testing.assert_allclose(fit.matrix("shared"), expected)


def test_a_fit_that_lacks_a_variable_says_how_to_get_it():
    with pytest.raises(ValueError, match=r"no angle.*correlation.*Fit a rhythm"):
        make_fit().table("angle")


def test_angles_are_summarised_around_the_circle():
    table = turned(np.pi).table("angle")
    np.testing.assert_allclose(abs(table["mean"]), np.pi, atol=0.03)
    np.testing.assert_allclose(table["upper"] - table["lower"], 0.392, atol=0.08)
    assert table["mean"].between(*TURN).all() and (table["r_hat"] < 1.05).all()
    line = turned(np.pi).plot("angle").axes[0].lines[0].get_ydata()
    assert np.ptp(line) < 0.1
    assert not sc.compare(turned(np.pi), turned(-np.pi, 2), measure="angle").ranked()["clear"].any()
    across = sc.compare(turned(-2.8), turned(2.8, 2), measure="angle")
    np.testing.assert_allclose(across.difference()["mean"], 2 * np.pi - 5.6, atol=0.03)
    assert across.ranked()["clear"].all()


def test_a_directed_quantity_follows_the_order_of_its_pair():
    fit = turned(1.0)
    forth, back = (fit.table("lead", pairs=[pair]) for pair in (("c1", "c0"), ("c0", "c1")))
    assert (back["a"] == "c0").all() and (forth["mean"] > 0).all()
    np.testing.assert_allclose(back[["mean", "lower"]], -forth[["mean", "upper"]])
    matrix = fit.matrix("lead").values
    np.testing.assert_allclose(matrix, -matrix.swapaxes(1, 2))
    sets = fit.table("lead", sets={"u": ["c1"], "v": ["c0", "c2"]})
    np.testing.assert_allclose(sets["mean"], matrix[:, 1, [0, 2]].mean(axis=1))
    mirrored = turned(-1.0, 2, channels=["c2", "c1", "c0"])
    assert abs(sc.compare(fit, mirrored, measure="lead").difference()["mean"]).max() < 0.01


def test_a_slope_follows_by_the_chain_rule():
    fit = study_fit()
    with pytest.raises(ValueError, match="did not keep"):
        fit.slope("age", measure="shared")
    corr, slope = fit.idata.posterior["corr"], fit.idata.posterior["slope"]
    by_cell = (slope * (1 + corr["cell"])).transpose("chain", "draw", "cell", ...)
    fit.idata["posterior/slope"] = by_cell
    for measure, rate in (("shared", 2 * corr * by_cell), ("correlation", by_cell)):
        expected = rate.mean(("chain", "draw", "cell")).values.ravel()
        np.testing.assert_allclose(fit.slope("age", measure=measure)["mean"], expected, atol=1e-9)


def test_a_steady_study_has_everything_but_times(tmp_path):
    timed = study_fit()
    fit = steady(timed)
    expected = timed.correlation().query("time == 0.5").drop(columns="time")
    assert fit.correlation().equals(expected.reset_index(drop=True))
    assert fit.partial_correlation_matrix().dims == ("condition", "a", "b")
    assert len(fit.correlation(by="subject")) == 18 and len(fit.slope("age")) == 3
    result = fit.contrast("condition", "stop", "go")
    assert result.ranked()["clear"].tolist() == [True, False, False]
    with pytest.raises(ValueError, match="steady contrast has no times"):
        result.timing()
    assert "excludes" not in fit._repr_html_() and "by 0.20" in result._repr_html_()
    fit.report(tmp_path / "report.html", measure="shared", contrasts=[result])
    assert "even where there is nothing to find" in (tmp_path / "report.html").read_text()
