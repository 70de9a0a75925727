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
OWN = ("}\nparameters {", "  real pull;\n}\nparameters {")
EDITS = {
    "dynamic": [OWN, ("target += weight *", "target += pull * weight *")],
    "study": [OWN, ("target += weight[c] *", "target += pull * weight[c] *")],
    "low_rank": [
        DATA,
        ("  nu ~ gamma(2, 0.1);", "  nu ~ gamma(2, 0.1);\n  L[2, 1] ~ normal(0, pull / 3);"),
    ],
}


def saved_fits():
    y, short = surface.recording(6, 5, 3), surface.RUN | {"tune": 60, "draws": 12}
    y[0, 1, 2] = np.nan
    models = {
        "dynamic": sc.DynamicModel(y, channels=["µ", "b", "c"]),
        "study": sc.StudyModel(surface.study(4), "condition + age + (1 | subject)"),
        "low_rank": sc.DynamicModel(surface.recording(6, 5, 3), rank=1),
        "low_rank_study": sc.StudyModel(
            sc.Recording(surface.recording(12, 4, 3), conditions=["go", "stop"] * 6),
            "condition",
            rank=1,
        ),
    }
    for name, model in models.items():
        model.sample(**short).save(FOLDER / f"{name}.nc")
    return {name: surface.curve_tables(sc.load(FOLDER / f"{name}.nc")) for name in models}


def edited_programs():
    found = {}
    for name, edits in EDITS.items():
        text = sc.stan_path(f"models/{name}.stan").read_text()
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
                for key in ("corr", "steady", "sd")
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


if __name__ == "__main__":
    warnings.simplefilter("ignore", sc.ConvergenceWarning)
    FOLDER.mkdir()
    with tempfile.TemporaryDirectory() as scratch:
        records = {
            "api": api(),
            "tables": saved_fits(),
            "results": {name: surface.members(x) for name, x in surface.returned(FOLDER).items()},
            "flags": surface.flags(),
            "stan_library": surface.stan_library(),
            "outputs": surface.command_outputs(Path(scratch)),
            "edited": edited_programs(),
        }
    for name, record in records.items():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
        (FOLDER / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
