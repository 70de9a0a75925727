"""One condition's part of a joint fit, as a fit of its own."""

import json

import numpy as np
import xarray as xr

from stancorr.design import Design
from stancorr.results.dynamic_fit import DynamicFit
from stancorr.results.formats import format_of
from stancorr.results.study_fit import StudyFit


def one_condition(study: StudyFit, design: Design, name: str) -> DynamicFit:
    """The draws and trials of a condition, where the formula is just "condition"."""
    cell = design.factors["condition"].index(name)
    groups = study.idata.to_dict()
    whole, constant = groups["/posterior"], groups["/constant_data"]
    kept = [each for each in ("corr", "imag", "mean", "sd", "nu") if each in whole]
    posterior = whole[kept].isel(cell=cell, drop=True)
    # The condition's curve is a sum of the terms' curves, with their total variance.
    coded = xr.DataArray(design.rows({"condition": [name]})[0][0], dims="term")
    variance = (whole["amplitude"] * coded) ** 2
    posterior["amplitude"] = np.sqrt(variance.sum("term"))
    posterior["length_scale"] = whole["length_scale"].weighted(variance).mean("term")

    trials = np.flatnonzero(design.variables["condition"] == name)
    settings = {k: v for k, v in study.settings.items() if k not in ("formula", "factors", "group")}
    settings["trials"] = len(trials)
    settings["description"] = f"The condition {name!r} of\n{settings['description']}"
    joint = f"The curves are those of the condition “{name}” in one model of all the conditions."
    settings["methods"] = f"{joint} {settings['methods']}"
    root = groups["/"].assign_attrs(
        kind="dynamic", format_version=format_of("dynamic"), settings=json.dumps(settings)
    )
    observed = groups["/observed_data"].isel(trial=trials)
    parts = {
        "/": root,
        "posterior": posterior,
        "sample_stats": groups["/sample_stats"],
        "observed_data": observed.assign_coords(trial=np.arange(len(trials))),
        "constant_data": constant.drop_dims("trial"),
    }
    if (process := groups.get("/process")) is not None:
        parts["process"] = process.drop_dims(["trial", "unit"]).isel(cell=[cell])
    return DynamicFit(xr.DataTree.from_dict(parts))
