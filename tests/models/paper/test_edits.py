"""An edited copy of the shared-kernel program defines what is reported, and what is printed."""

import numpy as np
import pytest

import stancorr as sc

pytestmark = pytest.mark.filterwarnings("ignore::stancorr.ConvergenceWarning")

Y = np.random.default_rng(0).standard_normal((8, 4, 4))
HALVED = """
  array[E] vector[N] half = l;
  half[2] = 0.5 * l[2];
  half[3] = sqrt(1 - square(half[2]));
  vector[K] complete = squared_distances(y, load, at, mu, tau, half, first, diag_at);"""
MATRICES = """
  array[N] matrix[D, D] corr;
  for (n in 1:N) {
    matrix[D, D] L = rep_matrix(0, D, D);
    for (i in 1:D) for (j in first[i]:i) L[i, j] = l[diag_at[i] - (i - j)][n];
    corr[n] = -0.5 * L * L';
  }"""
PAIRS = """
  {declaration} corr;
  for (i in 1:D) for (j in first[i]:(i - 1)) for (n in 1:N) {{
    real total = 0;
    for (k in first[i]:j) total += l[diag_at[i] - (i - k)][n] * l[diag_at[j] - (j - k)][n];
    corr[{index}] = -0.5 * total;
  }}"""


def copy(tmp_path, *edits, generated="", name="dynamic.stan"):
    text = sc.stan_path(name).read_text()
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    if generated:
        text += f"generated quantities {{{generated}\n}}"
    (tmp_path / "mine.stan").write_text(text)
    return tmp_path / "mine.stan"


def quick(y, **options):
    model = sc.DynamicModel(y, prior="shared", weight=None, **options)
    return model.sample(seed=1, chains=1, tune=10, draws=5, cores=1).idata.posterior


def test_both_samplers_report_the_correlation_that_the_program_generates(tmp_path):
    y = np.random.default_rng(1).standard_normal((60, 6, 2))
    y = np.linalg.qr(y.reshape(-1, 2))[0].reshape(y.shape) * np.sqrt(360)
    y[..., 1] = 0.33 * y[..., 0] + np.sqrt(1 - 0.33**2) * y[..., 1]
    file = copy(
        tmp_path,
        (
            "vector[K] complete = squared_distances(y, load, at, mu, tau, l, first, diag_at);",
            HALVED,
        ),
        ("half_log_det(tau, l, diag_at));", "half_log_det(tau, half, diag_at));"),
        generated="vector[N] corr = 0.5 * l[2];",
    )
    model = sc.DynamicModel(y, mean=0, sd=1, weight=None, stan_file=file)
    options = {"seed": 1, "chains": 1, "tune": 200, "draws": 300, "cores": 1}
    for fit in (model.sample(**options), model.sample_nuts(engine="stanli", **options)):
        posterior = fit.idata.posterior
        assert fit.correlation()["mean"].mean() == pytest.approx(0.33, abs=0.03)
        np.testing.assert_array_equal(posterior["corr"][..., 0], posterior["stan_corr"])


@pytest.mark.parametrize(
    "generated",
    [
        MATRICES,
        PAIRS.format(declaration="array[E - D] vector[N]", index="diag_at[i] - 2 * i + j + 1, n"),
        PAIRS.format(declaration="matrix[N, E - D]", index="n, diag_at[i] - 2 * i + j + 1"),
        PAIRS.format(declaration="array[E] vector[N]", index="diag_at[i] - i + j, n"),
    ],
    ids=["matrices", "pairs by time", "time by pairs", "like l"],
)
def test_each_form_of_a_generated_quantity_reaches_the_right_cells(tmp_path, generated):
    """There are three times and three pairs, so shapes alone cannot tell the axes apart."""
    options = {"y": 3 + 2 * Y[:, :3], "groups": [[3, 0, 2]]}
    generated += """
      array[D] vector[N] sd = exp(tau);
      array[N] vector[D] mean;
      vector[3] length_scale = 2 * exp(log_length);
      for (i in 1:D) {
        sd[i] *= 2;
        for (n in 1:N) mean[n, i] = mu[i, n];
      }"""
    plain = quick(**options, stan_file=copy(tmp_path, generated="real unused = 0;"))
    found = quick(**options, stan_file=copy(tmp_path, generated=generated))
    for name, factor in (("corr", -0.5), ("sd", 2), ("mean", 1), ("length_scale", 2)):
        np.testing.assert_allclose(found[name], factor * plain[name])
        assert f"stan_{name}" in found


def test_a_generated_correlation_of_another_shape_is_kept_with_a_warning(tmp_path):
    file = copy(tmp_path, generated="real corr = mean(l[2]);")
    with pytest.warns(UserWarning, match=r"corr with shape \(\).*array\[N\] matrix\[D, D\]"):
        posterior = quick(Y[..., :2], stan_file=file)
    np.testing.assert_allclose(posterior["corr"].mean(["time", "pair"]), posterior["stan_corr"])


def test_the_printed_model_shows_the_edits_and_the_program_they_start_from(tmp_path):
    edit = ("gamma_lpdf(nu | 2, 0.1)", "gamma_lpdf(nu | 3, 1)")
    text = str(sc.DynamicModel(Y, stan_file=copy(tmp_path, edit, name="dynamic_student.stan")))
    assert "StudentT" in text
    assert text.splitlines()[-3:] == [
        "Your edits to dynamic_student.stan",
        f"  - target += {edit[0]};",
        f"  + target += {edit[1]};",
    ]


def test_comments_and_pasted_includes_are_no_edit(tmp_path):
    priors = "lib/dynamic_priors.stan"
    pasted = f"#include {priors}", sc.stan_path(priors).read_text()
    file = copy(tmp_path, ("model {", "// Mine\nmodel\n{"), pasted)
    assert str(sc.DynamicModel(Y, stan_file=file)) == str(sc.DynamicModel(Y, prior="shared"))


def test_the_printed_model_names_the_normaliser_in_force():
    assert "with the roughness" in str(sc.DynamicModel(Y, prior="shared"))
    assert "without the roughness" in str(sc.DynamicModel(Y, corr=sc.Process(level=0)))
    assert "counts every entry" in str(sc.DynamicModel.paper(Y))
