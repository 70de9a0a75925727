"""Models of a band: their density, what they find, and that the rest of the product follows."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import stancorr as sc
from stancorr.design.cells import gather
from stancorr.geometry.structure import build_structure
from stancorr.jit.views import padded
from stancorr.models.adaptive.model import AdaptiveModel
from stancorr.models.edits import ProgramOptions
from stancorr.run.options import Sampling
from stancorr.structures.coherency.covariance import Coherency, complex_factor

pytestmark = pytest.mark.filterwarnings("ignore::stancorr.ConvergenceWarning")

TIMES, BAND = np.arange(200) / 80, (8, 13)
BUMP = np.exp(-0.5 * ((TIMES - 1.3) / 0.25) ** 2)
SHORT = {"seed": 1, "chains": 1, "tune": 60, "draws": 100, "cores": 1}


def coupled(c, trials=40, channels=2, seed=0, times=TIMES):
    """White noise in which the second channel has coherency ``c`` with the first."""
    noise = np.random.default_rng(seed).normal(size=(channels, trials, len(times)))
    noise[1] = (c * signal.hilbert(noise[0])).real + np.sqrt(1 - np.abs(c) ** 2) * noise[1]
    return sc.Recording(np.moveaxis(noise, 0, -1), times)


def draws_of(curves, trials, covariance, rng):
    """Complex trials with these curves (curve, time), and their covariances."""
    log_sd, z = curves[covariance.spans["sd"]], curves[covariance.spans["corr"]]
    root = np.exp(log_sd.T)[..., None] * complex_factor(z, covariance.structure, covariance.rows)
    white = rng.normal(size=(trials, *root.shape[:2], 1, 2)) @ [1, 1j]
    return (root @ white)[..., 0], 2 * root @ root.conj().mT


def log_density(z, spectra, nu):
    """That of circular complex normals or Student-ts, with missing channels left out."""
    total = 0.0
    for trial, time in np.ndindex(z.shape[:2]):
        seen = ~np.isnan(z[trial, time])
        x, matrix = z[trial, time, seen], spectra[time][np.ix_(seen, seen)]
        squares = 2 * (x.conj() @ np.linalg.solve(matrix, x)).real
        total -= np.linalg.slogdet(matrix / 2)[1]
        total -= (nu / 2 + len(x)) * np.log1p(squares / nu) if nu else squares / 2
    return total


@pytest.mark.parametrize("band", [None, 2])
@pytest.mark.parametrize("nu", [0.0, 4.0])
def test_the_compiled_likelihood_is_the_complex_one(band, nu):
    rng = np.random.default_rng(0)
    covariance = Coherency(build_structure("abcd", band, None), sd=True, centred=False)
    curves = 0.5 * rng.normal(size=(covariance.size, 5))
    z, spectra = draws_of(curves, 12, covariance, rng)
    z[rng.random(z.shape) < 0.15] = complex(np.nan, np.nan)
    evaluate, laid = covariance.likelihood([covariance.arrange(z)], nu > 0), padded(curves[:, None])
    value = evaluate(laid, nu, nu, True, slopes := np.zeros_like(laid))[0]
    assert value == pytest.approx(log_density(z, spectra, nu))
    step = 1e-6 * rng.normal(size=curves.shape)
    ends = [log_density(z, draws_of(curves + x, 1, covariance, rng)[1], nu) for x in (step, -step)]
    assert np.vdot(slopes[:, 0, :5], step) == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-5)

    found, (a, b) = covariance.generator()(laid), covariance.structure.pairs
    c = (found["corr"] + 1j * found["imag"]) * found["sigma"][a] * found["sigma"][b]
    np.testing.assert_allclose(2 * c[:, 0, :5], spectra[:, a, b].T)


def test_the_information_and_the_influences_are_those_of_the_likelihood():
    rng = np.random.default_rng(1)
    covariance = Coherency(build_structure("abc", None, None), sd=True, centred=False)
    truth = np.array([0.3, -0.2, 0.1, 0.5, 0.9, -0.6, 0.2, 0.4, -0.7])
    curves = np.tile(truth[:, None], 8000)
    y = covariance.arrange(draws_of(curves, 1, covariance, rng)[0])
    covariance.likelihood([y], False)(
        padded(curves[:, None]), 0.0, 0.0, True, s := padded(0 * curves[:, None])
    )
    sds, coordinates = covariance.information(curves[:, :1])
    np.testing.assert_allclose(np.cov(s[:3, 0]), sds, atol=0.1 * sds.max())
    np.testing.assert_allclose(s[3:, 0].var(axis=1), coordinates, rtol=0.1)
    found = dict(covariance.influences(y.reshape(80, 100, 6), robust=False))
    assert sorted(found) == list(range(9))
    for curve, each in found.items():
        assert each.estimate.mean() == pytest.approx(truth[curve], abs=0.03)
        assert each.pull.var() == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("formula", [None, "condition + (1 | subject)"])
@pytest.mark.parametrize("options", [{}, {"likelihood": "student-t", "band": 2, "sd": "steady"}])
def test_stan_confirms_the_compiled_code(formula, options):
    y = coupled(0.5j, 12, 3).y[:, :120].copy()
    y[2, 50:56, 1] = np.nan
    table = {"subject": np.repeat(list("xyz"), 4), "condition": np.tile(list("ab"), 6)}
    recording = sc.Recording(y, TIMES[:120], metadata=table)
    if formula:
        model = sc.StudyModel(recording, formula, frequencies=BAND, **options)
    else:
        model = sc.DynamicModel(y, TIMES[:120], frequencies=BAND, **options)
    route = model._model.core.route()
    assert route.compiled and route.generates


def test_a_lagged_episode_is_found_through_mixing_and_an_evoked_response(tmp_path):
    sources = coupled(0.7j * BUMP, 80).y + 2 * np.cos(65 * TIMES[:, None] + [0, -1.5])
    model = sc.DynamicModel(sources @ [[1, 0.7], [0.2, 1]], TIMES, frequencies=BAND)
    fit = model.sample(**SHORT | {"draws": 300})
    table, truth = fit.coupling("lagged"), 0.7 * np.interp(fit.times, TIMES, BUMP)
    assert np.abs(table["mean"] - truth).max() < 0.15
    assert ((table["lower"] < truth) & (truth < table["upper"])).mean() > 0.8
    assert (table["upper"] - table["lower"]).median() < 0.25
    assert "8 to 13 Hz" in repr(model)

    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(sc.load(tmp_path / "fit.nc").coupling(), table)
    fit.report(tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text()
    assert "<h1>Lagged coherence" in text and "filtered to 8 to 13 Hz" in text

    kept = sc.DynamicModel(sources, TIMES, frequencies=BAND, mean=0).sample(**SHORT)
    assert kept.coupling("lagged")["mean"].max() < -0.7


def test_a_sign_does_not_depend_on_the_order_within_a_group():
    model = sc.DynamicModel(coupled(0.6j, 10, 3), frequencies=BAND, groups=[["ch1", "ch0"]])
    table = model.sample(**SHORT).coupling()
    assert (table["a"] == "ch1").all() and table["mean"].mean() == pytest.approx(0.6, abs=0.1)


def test_one_series_gives_its_delay_with_an_honest_band():
    times = np.arange(1200) / 60
    recording = coupled(0.9 * np.exp(-0.6j), 1, times=times)
    model = sc.DynamicModel(recording, frequencies=BAND)
    table = model.sample(**SHORT).coupling("delay")
    assert table["mean"].mean() == pytest.approx(-0.6 / (2 * np.pi * 10.5), abs=0.002)
    assert 0.35 < model.weight < 0.6  # Samples lie twice as close as the band's width allows.


def test_subjects_of_both_signs_have_an_unsigned_contrast():
    sizes = [sign * size for sign in (1, -1) * 3 for size in (0.6, 0.1)]
    y = np.concatenate([coupled(1j * x, 8, seed=k).y for k, x in enumerate(sizes)])
    table = {
        "subject": np.repeat(range(6), 16),
        "condition": np.tile(np.repeat(["go", "stop"], 8), 6),
    }
    table["age"] = np.repeat([20, 31, 25, 44, 38, 29], 16)
    formula = "condition + age + (1 + condition | subject)"
    fit = sc.StudyModel(sc.Recording(y, TIMES, metadata=table), formula, frequencies=BAND).sample(
        **SHORT
    )
    signed, size = (fit.contrast("condition", "go", "stop", measure=m) for m in (None, "unsigned"))
    assert size.ranked()["clear"].all() and not signed.ranked()["clear"].any()
    assert size.difference()["mean"].mean() == pytest.approx(0.5, abs=0.1)
    assert np.isfinite(fit.slope("age")["mean"]).all()


def test_envelopes_correlate_through_a_shared_gain_and_not_through_leakage():
    y, gain = coupled(0, 60).y, np.exp(0.5 * np.random.default_rng(2).normal(size=(60, 1, 1)))
    found = [
        sc.DynamicModel(x @ [[1, 0.7], [0.7, 1]], TIMES, frequencies=BAND, measure="envelope")
        .sample(**SHORT)
        .coupling("envelope")["mean"]
        for x in (y, y * gain)
    ]
    assert found[0].abs().max() < 0.1 and found[1].min() > 0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measure": "lagged"}, "needs a band"),
        ({"frequencies": BAND, "measure": "granger"}, "measure must be"),
        ({"frequencies": {"alpha": BAND}}, "sample_many"),
        ({"frequencies": BAND, "rank": 1}, "combined with rank"),
        ({"frequencies": BAND, "prior": "shared"}, "combined with prior"),
        ({"frequencies": BAND, "mean": 3}, "mean=0"),
        ({"frequencies": (30, 50)}, "samples a second"),
    ],
)
def test_what_does_not_go_with_a_band_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sc.DynamicModel(coupled(0, 4), **options)


@pytest.mark.validate
@pytest.mark.parametrize("channels", [2, 3])
def test_nuts_agrees(channels):
    times = TIMES[:106]
    recording = coupled(0.3 + 0.5j * times, 6, channels, times=times)
    model = sc.DynamicModel(recording, frequencies=BAND)
    baseline = model.sample_nuts(seed=1, chains=2, tune=300, draws=700, cores=1, engine="stanli")
    check = sc.agreement(model.sample(seed=1, chains=2, draws=1500, cores=1), baseline)
    assert check.verdict == "agree", check
    assert "imag" in check.table.index


@pytest.mark.validate
def test_simulation_based_calibration():
    """The truth ranks uniformly among the posterior's draws, and so does its likelihood."""
    runs, trials, times, rng = 200, 5, np.linspace(0, 1, 8), np.random.default_rng(0)
    covariance, same = Coherency(build_structure("ab", None, None), sd=True, centred=False), [0] * 5
    cells = gather(np.ones(trials), np.ones((trials, 1)), np.zeros((trials, 0)), np.array(same))

    def sample(z, seed, draws, **options):
        """Every tenth draw's coherency and sds."""
        program = ProgramOptions("normal", None, None, None, "stanli")
        model = AdaptiveModel(z, times, covariance, cells, np.array(same), None, program)
        found = model.sample(Sampling(seed, 1, 100, draws, 1, False, **options)).draws
        return (found["corr"] + 1j * found["imag"])[0, 9::10, :, 0], found["sd"][0, 9::10]

    def white():
        return rng.normal(size=(trials, len(times), 2, 2)) @ [1, 1j]

    def features(c, sd, z):
        b, a = np.moveaxis(z / sd[:, None], -1, 0)
        rest = 1 - np.abs(c) ** 2
        misfit = np.abs(b) ** 2 + np.abs(a - c[:, None] * b) ** 2 / rest[:, None]
        fit = misfit.sum(axis=(1, 2)) / 2 + trials * np.log(rest * sd.prod(axis=2) ** 2).sum(axis=1)
        change = (c[:, 5] - c[:, 2]).imag
        return np.array([c[:, 3].real, c[:, 3].imag, np.abs(c[:, 0]), change, sd[:, 4, 1], fit])

    ranks = []
    for run, (c, sd) in enumerate(
        zip(*sample(white(), 0, 10 * runs, prior_only=True), strict=True)
    ):
        z = white()
        z[..., 1] = c * z[..., 0] + np.sqrt(1 - np.abs(c) ** 2) * z[..., 1]
        z *= sd
        drawn = features(*sample(z, run + 1, 190), z)
        ranks.append((drawn < features(c[None], sd[None], z)).sum(axis=1))
    p = [
        stats.chisquare(np.bincount(each // 4, minlength=5)).pvalue for each in np.transpose(ranks)
    ]
    print(np.round(p, 3))
    assert min(p) > 0.001
