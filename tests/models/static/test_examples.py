"""The static examples, with fewer draws."""

import runpy
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("ignore::stancorr.ConvergenceWarning")
FOLDER = Path(__file__).parents[3] / "examples" / "static"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CMDSTAN", str(tmp_path / "absent"))

    def run(name, draws, *outputs):
        result = runpy.run_path(str(FOLDER / f"{name}.py"))["main"](draws=draws, cores=1)
        assert sorted(file.stem for file in Path("output").iterdir()) == sorted(outputs)
        return result

    return run


def covers(fit, name, value):
    row = fit.summary(name).iloc[0]
    return row["lower"] < value < row["upper"]


def test_inverse_wishart(run):
    table = run("inverse_wishart", 500, "inverse_wishart")
    np.testing.assert_array_less(abs(table["mean"] - table["exact mean"]), 0.15 * table["exact sd"])


def test_prior_studies(run):
    run("prior_studies", 50, "squared_dirichlet", "von_mises_fisher", "bingham")


def test_edited_program(run):
    normal, student, agrees = run("edited_program", 500, "static_student")
    assert agrees
    assert covers(student, "corr", 0.7)
    assert not covers(normal, "corr", 0.7)


def test_directions(run):
    fit, agrees = run("directions", 500, "directions")
    assert agrees
    for name, truth in {"latitude": 35, "longitude": -50, "kappa": 15, "stray": 0.2}.items():
        assert covers(fit, name, truth)
