"""Record a release's fixtures, in a folder named after its version. They then never change.

PYTHONPATH=path/to/the/release python tests/release/record.py
"""

import importlib
import json
import tempfile
import warnings
from pathlib import Path

import arviz_stats
import numpy as np
import surface

import stancorr as sc

FOLDER = Path(__file__).with_name(sc.__version__)
# What the docs and the examples import from further down.
PATHS = [
    "stancorr.bridge.nuts:run_nuts",
    "stancorr.bridge.program:Program",
    "stancorr.cli:main",
]
# Each edit moves the posterior far, so that a run which ignored it would be noticed.
DATA = ("}\ntransformed data {", "  real pull;\n}\ntransformed data {")
EDITS = {
    "dynamic": [DATA, ("-0.5 * sum(distance)", "-sum(sqrt(distance / pull))")],
    "dynamic_student": [DATA, ("gamma_lpdf(nu | 2, 0.1)", "normal_lpdf(nu | 4, pull)")],
    "static": [DATA, ("  // Prior of the factor", "  L[2, 1] ~ normal(-0.5, pull);")],
}
SPHERE = """
parameters { vector[3] x; real<lower=0> s; }
model { target += 2 * x[3]; s ~ gamma(4, 1); }
"""


def saved_fits(scratch):
    y, short = surface.recording(4, 5, 3), surface.RUN | {"tune": 60, "draws": 12}
    y[0, 1, 2] = np.nan
    days = np.datetime64("2020-02-27") + np.array([0, 1, 2, 5, 6])
    (scratch / "sphere.stan").write_text(SPHERE)
    options = {"band": 2, "mean": 0, "likelihood": "student-t", "weight": 0.5}
    models = {
        "dynamic": sc.DynamicModel(surface.recording(6, 5), weight=None),
        "dynamic_student": sc.DynamicModel(y, days, ["µ", "b", "c"], **options),
        "static": sc.StaticModel(surface.recording(channels=3)[:, -1]),
        "sphere": sc.SphereModel(scratch / "sphere.stan", spheres=["x"]),
    }
    models["static"].sample(**short | {"chains": 1}, checkpoint=FOLDER / "static.checkpoint")
    for name, model in models.items():
        model.sample(**short).save(FOLDER / f"{name}.nc")
    return {name: surface.tables(sc.load(FOLDER / f"{name}.nc")) for name in models}


def edited_programs():
    found = {}
    for name, edits in EDITS.items():
        text = sc.stan_path(f"{name}.stan").read_text()
        for old, new in edits:
            assert text.count(old) == 1
            text = text.replace(old, new)
        (FOLDER / f"{name}.stan").write_text(text)
        fit = surface.edited_model(FOLDER / f"{name}.stan").sample(**surface.RUN, draws=3000)
        posterior = fit.idata["posterior"].to_dataset()
        means, errors = posterior.mean(["chain", "draw"]), arviz_stats.mcse(posterior)
        found[name] = {
            "variables": list(posterior.data_vars),
            "moments": {
                key: [means[key].values.tolist(), errors[key].values.tolist()]
                for key in ("corr", "sd", "nu")
                if key in posterior
            },
        }
    return found


def api():
    paths = PATHS + [
        f"{module.__name__}:{name}"
        for module in (sc, sc.priors, sc.simulate)
        for name in module.__all__
        if callable(getattr(module, name))
    ]
    found = {}
    for path in paths:
        module, name = path.split(":")
        value = getattr(importlib.import_module(module), name)
        is_class = isinstance(value, type)
        found[path] = {
            "call": None
            if is_class and issubclass(value, Exception)
            else surface.parameters(value),
            "members": surface.members(value) if is_class else {},
        }
    return found


def results():
    """The classes that users get back but cannot import."""
    fit = sc.load(FOLDER / "dynamic.nc")
    return {
        "compare": surface.members(sc.compare(fit, fit)),
        "agreement": surface.members(sc.agreement(fit, fit)),
        "split_half": surface.members(sc.split_half.__annotations__["return"]),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", sc.ConvergenceWarning)
    FOLDER.mkdir()
    with tempfile.TemporaryDirectory() as scratch:
        records = {
            "api": api(),
            "tables": saved_fits(Path(scratch)),
            "results": results(),
            "flags": surface.flags(),
            "stan_library": surface.stan_library(),
            "outputs": surface.command_outputs(Path(scratch)),
            "edited": edited_programs(),
        }
    for name, record in records.items():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
        (FOLDER / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
