"""The measures of a fit of a band, and several bands side by side."""

import json
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from synthetic_fit import make_fit, study_fit

import stancorr as sc
from stancorr.rhythms.measures import FORMULAS


def of_band(fit, band=(8, 12), imag=0.3):
    corr = fit.idata.posterior["corr"]
    fit.idata["posterior/corr"] = corr = corr / 2
    fit.idata["posterior/imag"] = imag + corr / 4
    fit.idata.attrs["settings"] = json.dumps(
        fit.settings | {"frequencies": band, "measure": "lagged"}
    )
    return fit


def coherency(fit):
    return (fit.idata.posterior["corr"] + 1j * fit.idata.posterior["imag"]).values


def test_one_posterior_gives_every_measure():
    fit = of_band(make_fit())
    for name, formula in FORMULAS.items():
        table = fit.coupling(name)
        assert list(table) == list(fit.correlation())
        np.testing.assert_allclose(table["mean"], formula(coherency(fit)).mean((0, 1)).ravel())
    assert fit.coupling().equals(fit.coupling("lagged"))
    with pytest.raises(ValueError, match="measure='envelope'"):
        fit.coupling("envelope")
    with pytest.raises(ValueError, match="frequencies="):
        make_fit().coupling("lagged")


def test_a_delay_is_the_phase_over_the_centre_of_the_band():
    fit, other = of_band(make_fit()), of_band(make_fit(seed=2), imag=-0.3)
    ends = ["mean", "lower", "upper"]
    np.testing.assert_allclose(
        fit.coupling("delay")[ends], fit.coupling("phase")[ends] / 20 / np.pi
    )
    delay, phase = (sc.compare(fit, other, measure=name) for name in ("delay", "phase"))
    delay = pickle.loads(pickle.dumps(delay)).difference()
    np.testing.assert_allclose(delay[ends], phase.difference()[ends] / 20 / np.pi, atol=1e-9)


def test_with_two_channels_nothing_is_partialled_out():
    fit = of_band(make_fit(channels=2))
    for name in ("lagged", "coherence"):
        np.testing.assert_allclose(fit.table(f"partial_{name}")["mean"], fit.table(name)["mean"])


def test_the_unsigned_form_is_the_mean_of_the_subjects_sizes():
    fit = of_band(study_fit(subjects=8, samples=(2, 400)), imag=0)
    own = fit.idata["units/unit_corr"]
    # Subjects of both signs, whose size rises by 0.2 in the second condition.
    sizes = np.add.outer(np.linspace(0.1, 0.5, 8), [0, 0.2])
    signed = (sizes * np.tile([1, -1], 4)[:, None]).reshape(-1, 1, 1)
    fit.idata["units/unit_corr"], fit.idata["units/unit_imag"] = 0 * own, 0 * own + signed
    table = fit.coupling("unsigned").query("condition == 'go'")
    np.testing.assert_allclose(table["mean"], 0.3, atol=0.01)
    width = 2 * 1.96 * sizes[:, 0].std() / 3  # The bootstrap's variance is that over n + 1.
    np.testing.assert_allclose(table["upper"] - table["lower"], width, rtol=0.15)
    change = fit.contrast("condition", "stop", "go", measure="unsigned").difference()
    np.testing.assert_allclose(change[["lower", "upper"]], 0.2, atol=1e-6)


def test_bands_are_exported_with_their_pairs_signs_and_times():
    connectivity = pytest.importorskip("mne_connectivity")
    slow, fast = of_band(make_fit(times=5), (4, 8), -0.3), of_band(make_fit(times=9), (13, 30))
    found = sc.to_mne_connectivity({"beta": fast, "theta": slow})
    assert isinstance(found, connectivity.SpectroTemporalConnectivity)
    assert (found.freqs, found.names, found.method) == ([6, 21.5], ["c0", "c1", "c2"], "lagged")
    dense = found.get_data("dense")
    np.testing.assert_allclose(dense[2, 0, 1], fast.matrix().sel(a="c2", b="c0"))
    np.testing.assert_allclose(dense[2, 0, 0, ::2], slow.matrix().sel(a="c2", b="c0"))
    _, axes = connectivity.viz.plot_connectivity_circle(dense[..., 0, 4], found.names, show=False)
    assert len(axes.patches) == 6  # Three channels and three pairs.
    plt.close("all")

    study = of_band(study_fit())
    with pytest.raises(ValueError, match=r"at=\{'condition': 'go'\}"):
        sc.to_mne_connectivity(study)
    go, stop = (sc.to_mne_connectivity(study, at={"condition": c}) for c in ("go", "stop"))
    change = sc.to_mne_connectivity(study.contrast("condition", "stop", "go"))
    np.testing.assert_allclose(change.get_data(), stop.get_data() - go.get_data(), atol=1e-9)
    with pytest.raises(ValueError, match="different bands"):
        sc.to_mne_connectivity([fast, fast])


def test_the_figure_has_a_strip_for_each_band_in_each_panel():
    fits = [of_band(study_fit(times=n), (n, 2 * n), n / 30) for n in (9, 5)]
    axes = sc.plot_bands(fits, pairs=[("c0", "c1")]).axes
    assert [each.get_title() for each in axes[:2]] == ["c0 – c1: go", "c0 – c1: stop"]
    drawn = axes[1].collections[1].get_array()[0]
    np.testing.assert_allclose(drawn, fits[0].matrix().sel(condition="stop", a="c0", b="c1"))
    plt.close("all")
