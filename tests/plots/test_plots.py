import warnings

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.text import Text
from synthetic_fit import make_fit, rank_fit, study_fit

import stancorr as sc
from stancorr.plots import canvas

matplotlib.use("Agg")
# The first is not valid mathtext, so drawing fails if it is ever parsed.
NAMES = [r"$\x$", "_a", "=A1"]


@pytest.fixture(autouse=True)
def strict_and_tidy():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield
    plt.close("all")


def texts(figure):
    figure.draw_without_rendering()
    return " ".join(text.get_text() for text in figure.findobj(Text) if text.get_visible())


@pytest.mark.parametrize("quantity", ["correlation", "covariance", "mean", "sd"])
def test_panels_show_the_table(quantity):
    fit = make_fit(NAMES)
    table = getattr(fit, quantity)(prob=0.8)
    figure, heat = fit.plot(quantity, prob=0.8), fit.plot_heatmap(quantity)
    for k, axes in enumerate(figure.axes):
        rows = table[k::3]
        np.testing.assert_allclose(axes.lines[0].get_ydata(), rows["mean"])
        heights = axes.collections[0].get_paths()[0].vertices[:, 1]
        assert set(heights) == {*rows.lower, *rows.upper}
        names = rows.iloc[0][["a", "b"] if "a" in rows else ["channel"]]
        assert axes.get_title() == " – ".join(names)
    np.testing.assert_allclose(heat.axes[0].collections[0].get_array().T.ravel(), table["mean"])
    assert NAMES[0] in texts(figure) and NAMES[0] in texts(heat)


def test_many_channels_form_a_labelled_triangle():
    fit = make_fit(7)
    axes = fit.plot().axes
    assert len(axes) == 21 and (axes[15].get_ylabel(), axes[17].get_xlabel()) == ("c6", "c2")
    expected = fit.correlation_matrix().sel(a="c6", b="c2")
    np.testing.assert_allclose(axes[17].lines[0].get_ydata(), expected)


def test_a_crowded_fit_shows_what_changes_and_says_so():
    fit = make_fit(100, band=2, samples=(1, 8))
    corr = fit.idata.posterior["corr"].values
    corr[..., :87] = corr[:, :, :1, :87]
    figure = fit.plot()
    assert [axes.get_title() for axes in figure.axes] == [f"c{k + 1} – c{k}" for k in range(87, 99)]
    assert "12 of 99 pairs" in figure.get_suptitle()
    assert [a.get_title() for a in fit.plot(pairs=[("c4", "c5")]).axes] == ["c5 – c4"]
    assert len(fit.plot(channels=["c1", "c2", "c3"]).axes) == 2


def test_comparison_and_checks_keep_names_as_text():
    dates = pd.date_range("2020-01-01", periods=7).values
    first, second = make_fit(NAMES, dates, shift=1.0), make_fit(NAMES, dates)
    result = sc.compare(first, second, names=("_left", r"$\y$"))
    figure = result.plot()
    assert [text.get_text() for text in figure.legends[0].get_texts()][:2] == ["_left", r"$\y$"]
    np.testing.assert_allclose(
        figure.axes[1].lines[0].get_ydata(), result.difference()["mean"][::3]
    )
    np.testing.assert_allclose(figure.axes[-1].lines[0].get_ydata(), result.frobenius().distance)
    for drawn in (figure, result.plot_heatmap(), first.plot_predictive_check(seed=1, draws=10)):
        assert NAMES[0] in texts(drawn)


def test_comparison_of_many_pairs_shows_the_clearest():
    figure = sc.compare(make_fit(6, shift=1.0), make_fit(6)).plot()
    assert "6 of 15" in figure.get_suptitle() and figure.axes[0].get_title() == "c1 – c0"


def test_a_single_time_can_be_drawn():
    fit = make_fit().predict(0.3, seed=1)
    assert "c2 – c1" in texts(fit.plot()) and "c2 – c1" in texts(fit.plot_heatmap())


@pytest.mark.parametrize("ticks", [2, 4, 8])
def test_date_axes_have_few_ticks_at_every_span(ticks):
    axes = plt.figure().subplots()
    start = np.datetime64("2020-01-17T03:04:05", "ms")
    for span in np.geomspace(20, 3e12, 120):
        times = start + np.array([0, int(span)])
        canvas.time_axis(axes, times, ticks)
        axes.set_xlim(*times)
        low, high = axes.get_xlim()
        shown = sum(low <= tick <= high for tick in axes.get_xticks())
        assert (1 if ticks < 4 else 2) <= shown <= ticks + 2, span


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantity": "rho"}, "quantity must be one of"),
        ({"channels": ["c0", "Fz"]}, "no channel 'Fz'"),
        ({"channels": ["c0"]}, "no pair among"),
        ({"pairs": ("c0", "c1")}, "must be a list like"),
        ({"pairs": [("c0", "c2")]}, "outside the band"),
        ({"quantity": "sd", "pairs": [("c0", "c1")]}, "pass channels="),
    ],
)
def test_bad_choices_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        make_fit(band=2).plot(**options)


def test_a_study_shows_its_subjects_behind_their_own_condition():
    fit = study_fit({"_task": NAMES[:2]}, group=r"$\y$")
    figure = fit.plot(pairs=[("c0", "c1")])
    (axes,) = figure.axes
    population = fit.correlation(pairs=[("c0", "c1")])["mean"]
    np.testing.assert_allclose(np.ravel([line.get_ydata() for line in axes.lines[:2]]), population)
    faint = axes.collections[-1]
    own = fit.correlation(by=r"$\y$", pairs=[("c0", "c1")])["mean"]
    np.testing.assert_allclose(np.concatenate(faint.get_segments())[:, 1], own, atol=1e-6)
    assert (
        list(map(to_hex, faint.get_colors())) == [to_hex(x.get_color()) for x in axes.lines[:2]] * 3
    )
    assert len(fit.plot(pairs=[("c0", "c1")], subjects=False).axes[0].collections) == 2
    for drawn in (figure, fit.plot_heatmap(), fit.plot_matrices([0, 0.5])):
        assert NAMES[0] in texts(drawn)
    slope = fit.plot_slope("age").axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(slope, fit.slope("age")["mean"][::3])


def test_matrices_sets_and_partial_correlations_are_drawn():
    fit, sets = make_fit(4), {"x": ["c0", "c1"], "y": ["c2"]}
    image = fit.plot_matrices([0, 0.5], "partial_correlation").axes[1].images[0].get_array()
    np.testing.assert_allclose(image.filled(1), fit.partial_correlation_matrix()[3])
    figure = fit.plot("partial_correlation", sets=sets)
    assert [axes.get_title() for axes in figure.axes] == ["x – x", "x – y"]
    expected = fit.partial_correlation(sets=sets)["mean"][1::2]
    np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata(), expected)


def test_heat_maps_of_too_many_pairs_show_the_clearest():
    fit = rank_fit(72, 4, samples=(1, 8))
    assert "70 of 2556 pairs" in fit.plot_heatmap().get_suptitle()
    assert "70 of 2556 pairs" in sc.compare(fit, fit).plot_heatmap().axes[0].get_title()


def test_patterns_go_on_the_scalp_where_positions_are_known():
    mne = pytest.importorskip("mne")
    names = ["Fp1.", "FP2", "EEG C3", "C4", "Cz", "O1", "O2", "T7", "T8"]
    patterns = rank_fit(names).patterns()
    figure = patterns.plot()
    assert [len(axes.images) for axes in figure.axes[:3]] == [1, 0, 0]
    np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata(), patterns.loadings["mean"][:9])
    np.testing.assert_allclose(figure.axes[2].lines[0].get_ydata(), patterns.curves["mean"][::2])
    odd = rank_fit([*NAMES, "d"]).patterns()
    assert len(odd.plot().axes) == 4 and NAMES[0] in texts(odd.plot())
    with pytest.raises(ValueError, match="Pass info="):
        odd.plot(scalp=True)
    # The info lists its channels in another order, and has one more.
    places = {"spare": (0, 0), "d": (0, -7), NAMES[2]: (0, 7), NAMES[1]: (7, 0), NAMES[0]: (-7, 0)}
    info = mne.create_info(list(places), 1.0, "eeg")
    with pytest.raises(ValueError, match="no position"):
        odd.plot(info=info)
    positions = {name: np.array([x, y, 5]) / 100 for name, (x, y) in places.items()}
    info.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"))
    assert len(odd.plot(info=info).axes) == 4  # A ring of electrodes cannot be mapped.
    info.set_montage(
        mne.channels.make_dig_montage(
            positions | {"d": positions["d"] / [1, 2, 1]}, coord_frame="head"
        )
    )
    odd._loadings.mean[0] = [1, -1, 0, 0]
    image = odd.plot(info=info).axes[0].images[0].get_array()
    assert image[32, 8] > 0.5 and image[32, -8] < -0.5
