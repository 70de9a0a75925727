"""What users can rely on, read from whichever stancorr is imported.

`record.py` stores these for a release, and the tests compare today's with them.
"""

import argparse
import csv
import inspect
import json
import re
from pathlib import Path
from unittest import mock

import numpy as np

import stancorr as sc
from stancorr.cli import main

RUN = {"seed": 1, "chains": 2, "cores": 1, "progress": False}


def recording(trials=10, length=8, channels=2):
    """Correlations that rise over time. The legacy generator never changes its stream."""
    noise = np.random.RandomState(1).standard_normal((trials, length, channels))
    noise[..., 1] += np.linspace(0, 1.5, length) * noise[..., 0]
    return noise


def study(length=6, channels=2):
    """Three subjects, each with four trials of each condition."""
    subject = np.repeat(["s1", "s2", "s3"], 8)
    metadata = {"subject": subject, "age": np.repeat([20.0, 31.0, 45.0], 8)}
    y = recording(24, length, channels)
    return sc.Recording(y, conditions=["go", "stop"] * 12, metadata=metadata)


def edited_model(file):
    edit = {"stan_file": file, "data": {"pull": 0.3}}
    if file.stem == "static":
        return sc.StaticModel(recording(channels=3)[:, -1], **edit)
    if file.stem == "study":
        return sc.StudyModel(study(), "condition + (1 | subject)", weight=None, **edit)
    if file.stem == "low_rank":
        return sc.DynamicModel(recording(channels=3), rank=1, weight=None, **edit)
    return sc.DynamicModel(recording(), weight=None, **edit)


def tables(fit):
    """What can be computed from a fit without random numbers."""
    found = {name: fit.summary(name) for name in fit.idata["posterior"].data_vars}
    found["diagnostics"] = fit.diagnostics().reset_index().drop(columns="converged")
    if "corr" in found:
        found["correlation"] = fit.correlation(prob=0.8)
        found["covariance_matrix"] = fit.covariance_matrix().to_dataframe().reset_index()
    if isinstance(fit, sc.DynamicFit):
        found["covariance"] = fit.covariance()
        found["log_likelihood"] = fit.log_likelihood()[0, :2].to_dataframe().reset_index()
    return _plain(found)


def curve_tables(fit):
    """The same for any fit over time, from release 0.2.0 on."""
    names = ("correlation", "partial_correlation", "covariance", "mean", "sd")
    found = {name: getattr(fit, name)(prob=0.8) for name in names}
    found |= {f"summary of {name}": fit.summary(name) for name in ("amplitude", "length_scale")}
    if isinstance(fit, sc.StudyFit):
        contrast = fit.contrast("condition", "go", "stop")
        found |= {"difference": contrast.difference(), "frobenius": contrast.frobenius()}
        if "subject" in fit.idata.attrs["settings"]:
            found |= {"slope": fit.slope("age"), "variation": fit.variation()}
            found["subjects"] = fit.correlation(by="subject")
    else:
        found["log_likelihood"] = fit.log_likelihood()[0, :2].to_dataframe().reset_index()
    return _plain(found)


def _plain(found):
    return {
        name: {
            column: (values if values.dtype.kind == "f" else values.map(str)).tolist()
            for column, values in table.items()
        }
        for name, table in found.items()
    }


def returned(folder):
    """What users get back but cannot import, from the fits of release 0.2.0 or a later one."""
    fit, low_rank = sc.load(folder / "dynamic.nc"), sc.load(folder / "low_rank.nc")
    return {
        "compare": sc.compare(fit, fit),
        "agreement": sc.agreement(fit, fit),
        "detect": sc.detect(study(), "condition + (1 | subject)", permutations=20, seed=1),
        "contrast": sc.load(folder / "study.nc").contrast("condition", "go", "stop"),
        "patterns": low_rank.patterns(),
        "low_rank": low_rank,
        "low_rank_study": sc.load(folder / "low_rank_study.nc"),
    }


def parameters(function):
    """Each parameter's name, kind and default. A default that is no plain value becomes "..."."""

    def default(value):
        if value is inspect.Parameter.empty:
            return None
        return repr(value) if isinstance(value, str | int | float | tuple | None) else "..."

    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in found if p.name != "self"]


def members(value):
    """The public attributes of a class or an instance: a method's parameters, or else None."""
    kind = value if isinstance(value, type) else type(value)
    own = [base for base in kind.__mro__ if base.__module__.startswith("stancorr")]
    names = {name for base in own for name in vars(base)}
    names |= set() if value is kind else set(getattr(value, "__dict__", ()))
    return {
        name: parameters(method) if callable(method := getattr(kind, name, None)) else None
        for name in sorted(names)
        if not name.startswith("_")
    }


def flags():
    """For each flag of ``stancorr fit``, how many values it takes, and which."""
    parser = argparse.ArgumentParser
    with mock.patch.object(parser, "parse_known_args", autospec=True, side_effect=EOFError) as spy:
        try:
            main([])
        except EOFError:
            top = spy.call_args.args[0]
    commands = next(action for action in top._actions if isinstance(action.choices, dict))
    return {
        flag: {"nargs": action.nargs, "choices": action.choices and list(action.choices)}
        for action in (*top._actions, *commands.choices["fit"]._actions)
        for flag in action.option_strings
    }


def command_outputs(folder):
    """The files that the command writes for two conditions, with their columns or keys."""
    with (folder / "in.csv").open("w", newline="") as file:
        rows = csv.writer(file)
        rows.writerow(["condition", "trial", "time", "u", "v"])
        for trial, series in enumerate(recording(trials=20, length=16)):
            rows.writerows([["go", "stop"][trial % 2], trial, k, *y] for k, y in enumerate(series))
    options = "--seed 1 --chains 2 --tune 30 --draws 30 --cores 1 --quiet"
    out = folder / "out"
    assert main(["fit", str(folder / "in.csv"), "--out", str(out), *options.split()]) == 0
    found = {file.name: [] for file in sorted(out.iterdir())}
    for file in out.glob("*.csv"):
        found[file.name] = file.read_text().splitlines()[0].split(",")
    return found | {"run.json": sorted(json.loads((out / "run.json").read_text()))}


def stan_library():
    """The functions and variables that each file in stan/lib declares, includes and all."""
    from stancorr.bridge.source import read_source

    found = {}
    for file in sorted(sc.stan_path("lib").glob("*.stan")):
        code = read_source(Path(file), sc.stan_path()).code
        while (bare := re.sub(r"\{[^{}]*\}", ";", code)) != code:
            code = bare
        code = re.sub(r"\s\w+(?=\s*[,)])", "", code)  # Stan's callers never see arguments' names.
        items = (" ".join(item.split(" = ")[0].split()) for item in code.split(";"))
        found[file.name] = [item for item in items if item and not re.match(r"(for|if)\b", item)]
    return found
