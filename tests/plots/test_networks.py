"""Many pairs at a glance."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.patches import FancyArrowPatch
from synthetic_fit import make_fit, study_fit

NAMES = ["Fp1", "Fp2", "T3", "T4", "Cz", "Pz", "O1", "O2"]


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def lines(figure):
    """Each line's two channels, from its start to its end."""
    axes = figure.axes[0]
    name = {tuple(text.xy): text.get_text() for text in axes.texts}
    drawn = [patch for patch in axes.patches if isinstance(patch, FancyArrowPatch)]
    return [tuple(name[tuple(end)] for end in line._posA_posB) for line in drawn]


def test_a_contrast_shows_its_clear_pair_in_every_view(tmp_path):
    fit = study_fit(channels=NAMES)
    result = fit.contrast("condition", "stop", "go")
    first = result.ranked().iloc[0]
    assert (first.a, first.b, first["clear_jointly"]) == ("Fp2", "Fp1", True)
    assert result.ranked()["clear"].sum() == 1
    axes = result.plot_matrices(0.5).axes[0]
    assert axes.images[0].get_array()[1, 0] == pytest.approx(0.2)
    assert sorted(map(tuple, axes.lines[0].get_xydata())) == [(0, 1), (1, 0)]
    assert lines(result.plot_network(scalp=False)) == [("Fp2", "Fp1")]
    fit.report(tmp_path / "report.html")
    top = (tmp_path / "report.html").read_text().split("<h2>Data")[0]
    assert "1 of 28 pairs shows a clear difference" in top and top.count("<img") == 1


def test_the_scalp_has_the_nose_up_and_the_left_on_the_left():
    pytest.importorskip("mne")
    figure = make_fit(NAMES).plot_network(0.5)
    at = {text.get_text(): text.xy for text in figure.axes[0].texts}
    assert at["T3"][0] < -0.5 < 0.5 < at["T4"][0] and at["O1"][1] < -0.5 < 0.5 < at["Fp1"][1]
    with pytest.raises(ValueError, match="cannot place 'c0'"):
        make_fit().plot_network(0.5, scalp=True)


@pytest.mark.parametrize(("sign", "arrow"), [(1, ("c1", "c0")), (-1, ("c0", "c1"))])
def test_an_arrow_starts_at_the_leader(sign, arrow):
    fit = make_fit(2)
    fit.idata["posterior/imag"] = 0 * fit.idata.posterior["corr"] + 0.3 * sign
    assert lines(fit.plot_network(0.5, "lagged")) == [arrow]


def test_the_joint_band_allows_for_the_number_of_pairs():
    fit = study_fit(channels=12, times=2, samples=(2, 1000))
    corr, rng = fit.idata.posterior["corr"].values, np.random.default_rng(0)
    # Each pair's difference is steady, and lies this many sds from zero.
    sizes = np.repeat([0.0, 2.6, 5.0], 22)
    corr[:, :, 1] = corr[:, :, 0] + 0.01 * (sizes + rng.normal(size=(2, 1000, 1, 66)))
    ranked = fit.contrast("condition", "stop", "go").ranked()
    assert (ranked["clear"].sum(), ranked["clear_jointly"].sum()) == (44, 22)
