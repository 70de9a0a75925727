"""``--nuts``, ``--judge`` and the audit, as the command reports them."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from synthetic_fit import make_fit

from stancorr.cli import outputs
from stancorr.cli.command import main
from stancorr.models.front import CurveModel

QUICK = "fit y.npz --seed 1 --chains 2 --tune 12 --draws 12 --cores 1 --no-test --weight none"
pytestmark = pytest.mark.filterwarnings("always::UserWarning")


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y = np.random.default_rng(1).normal(size=(16, 6, 2))
    np.savez("y.npz", y=y, conditions=["a", "b"] * 8)
    monkeypatch.setattr(outputs, "_write_fit", lambda *_: None)
    monkeypatch.setattr("stancorr.report.sections.of_fit", lambda *_: [])


def recorded():
    return json.loads(Path("results/run.json").read_text())


def test_the_verdict_and_the_audit_reach_every_output(capsys):
    assert main([*QUICK.split(), "--pool", "--mean", "0", "--nuts", "--judge", "stan"]) == 0
    (fit,), table = recorded()["fits"], pd.read_csv("results/agreement.csv")
    assert fit["nuts"] == "inconclusive" and set(table["verdict"]) == {"inconclusive"}
    assert "corr" in set(table["variable"]) and "NUTS" in table["baseline"][0]
    printed, report = capsys.readouterr(), Path("results/report.html").read_text("utf-8")
    for text in ("is inconclusive", "program judged every iteration"):
        assert text in printed.out and text in report
    assert "Sampling should take about" in printed.out and "48/48 iterations" in printed.err
    assert "NUTS: The fit has not converged" in printed.err


def test_a_dry_run_says_how_long_and_writes_nothing(capsys):
    assert main(["fit", "y.npz", "--pool", "--mean", "0", "--dry-run", "--cores", "1"]) == 0
    assert re.search(r"about \d+ s on 1 core, and [\d.]+ GB.*at most", capsys.readouterr().out)
    assert not Path("results").exists()


def test_a_difference_is_told_and_a_failure_of_nuts_costs_no_fit(monkeypatch, capsys):
    def other(model, *, seed, **_):
        if not seen:
            seen.append(seed)
            raise MemoryError("NUTS needs more.")
        fit = model.sample(seed=seed + 1, chains=2, tune=12, draws=100, cores=1)
        fit.idata["posterior"]["sd"].values[:] += 50
        return fit

    seen = []
    monkeypatch.setattr(CurveModel, "sample_nuts", other)
    assert main([*QUICK.split(), "--separate", "--nuts", "--judge", "stan", "--strict"]) == 3
    fits = recorded()["fits"]
    assert [(x["condition"], x["nuts"]) for x in fits] == [("a", "not compared"), ("b", "differ")]
    assert all("judged every iteration" in x["audit"]["summary"] for x in fits)
    assert set(pd.read_csv("results/agreement.csv")["condition"]) == {"b"}
    printed = capsys.readouterr()
    assert "DIFFERS" in printed.out and "NUTS on 'a': no comparison was made" in printed.err
    assert "NUTS gave other results" in Path("results/report.html").read_text("utf-8")

    assert "audit" not in repr(make_fit(audit={"passed": True}))
    assert "FAILED Stan's audit" in repr(make_fit(audit={"passed": False}))


@pytest.mark.validate
@pytest.mark.parametrize(
    "model", ["", "--steady", "--pool --prior shared", "--pool --prior paper", "--rank 1"]
)
def test_nuts_runs_for_every_model(model):
    y = np.random.default_rng(2).normal(size=(16, 6, 3))
    np.savez("y.npz", y=y, conditions=["a", "b"] * 8)
    assert main([*QUICK.removesuffix(" --weight none").split(), *model.split(), "--nuts"]) == 0
    assert recorded()["fits"][0]["nuts"] != "not compared"
