"""What was written against a release, or saved by it, keeps working."""

import importlib
import json
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import surface
from mcse import assert_mean

import stancorr as sc
from stancorr.results import mixing

pytestmark = pytest.mark.filterwarnings("ignore::stancorr.ConvergenceWarning")
RELEASE, SECOND = RELEASES = [Path(__file__).with_name(name) for name in ("0.1.0", "0.2.0")]
every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
# How hard the sampler works may change with the sampler.
EFFORT = {"tune", "draws", "target_accept", "max_depth"}


def recorded(name, release=RELEASE):
    return json.loads((release / f"{name}.json").read_text())


def each_of(name):
    """A test for every item of this record in every release."""
    cases = [(release, key) for release in RELEASES for key in recorded(name, release)]
    ids = [f"{release.name}-{key}" for release, key in cases]
    return pytest.mark.parametrize(("release", "name"), cases, ids=ids)


def r_hats_by_rounding(tables, table, tries=30):
    """The two draws beside the median are equally far from it, and rounding decides their ranks.

    So computed draws have one of three R-hats, by the processor. Changes of the last bit find them.
    """
    rng, blocks = np.random.default_rng(1), mixing.cell_blocks

    def rounded(draws):
        return blocks(draws * (1 + 2e-16 * rng.normal(size=draws.shape)))

    for _ in range(tries):
        with mock.patch.object(mixing, "cell_blocks", rounded):
            found = tables()[table]["r_hat"]
        yield found


def assert_tables_kept(old, tables):
    new = tables()
    for table, columns in old.items():
        assert list(new[table])[: len(columns)] == list(columns), table
        for column, values in columns.items():
            exact, found = isinstance(values[0], str), new[table][column]
            expected = values if exact else pytest.approx(values, rel=1e-9, nan_ok=True)
            others = r_hats_by_rounding(tables, table) if column == "r_hat" else iter(())
            while found != expected and (other := next(others, None)):
                found = np.where(np.isclose(other, values, 1e-9, 0), other, found).tolist()
            assert found == expected, (table, column)


def broken_calls(old, new):
    """Why a call that suited the parameters ``old`` might not suit ``new``."""
    faults, now = [], {name: (place, *rest) for place, (name, *rest) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR"):
            faults += [] if kind in [row[1] for row in new] else [f"*{name} is gone"]
        elif name not in now:
            faults.append(f"{name} is gone")
        elif kind != "KEYWORD_ONLY" and now[name][:2] != (place, kind):
            faults.append(f"{name} has moved")
        elif default is not None and now[name][2] is None:
            faults.append(f"{name} is now required")
        # A new default of None stands for an automatic choice.
        elif default not in (None, "...") and now[name][2] not in (default, "None"):
            faults += [] if name in EFFORT else [f"{name} has another default"]
    added = [row for row in new if row[0] not in [name for name, *_ in old]]
    return faults + [
        f"{name} is new and required"
        for name, kind, default in added
        if default is None and not kind.startswith("VAR")
    ]


def assert_members_kept(old, value):
    new = surface.members(value)
    assert not set(old) - set(new)
    faults = {name: broken_calls(call, new[name]) for name, call in old.items() if call is not None}
    assert not {name: found for name, found in faults.items() if found}


@pytest.mark.parametrize(
    ("new", "fault"),
    [
        (lambda y, seed=1, extra=0, *, prob=0.9: 0, None),
        (lambda y, seed=1: 0, "prob is gone"),
        (lambda y, extra=0, seed=1, *, prob=0.9: 0, "seed has moved"),
        (lambda y, *, seed=1, prob=0.9: 0, "seed has moved"),
        (lambda y, seed=1, *, prob: 0, "prob is now required"),
        (lambda y, seed=1, *, prob=0.8: 0, "prob has another default"),
        (lambda y, seed=1, *, prob=0.9, extra: 0, "extra is new and required"),
    ],
)
def test_a_broken_signature_is_seen(new, fault):
    old = surface.parameters(lambda y, seed=1, *, prob=0.9: 0)
    assert broken_calls(old, surface.parameters(new)) == ([fault] if fault else [])


@each_of("api")
def test_public_signatures(release, name):
    old, (module, name) = recorded("api", release)[name], name.split(":")
    value = getattr(importlib.import_module(module), name)
    if old["call"] is not None:
        assert not broken_calls(old["call"], surface.parameters(value))
    if old["members"]:
        assert_members_kept(old["members"], value)


def test_the_array_type_that_the_examples_imported():
    from stancorr.engine.scan import Array

    assert Array.__origin__ is np.ndarray


def test_classes_that_are_only_returned():
    from stancorr.checks.split_half import SplitHalf

    fit, old = sc.load(RELEASE / "dynamic.nc"), recorded("results")
    assert_members_kept(old["compare"], sc.compare(fit, fit))
    assert_members_kept(old["agreement"], sc.agreement(fit, fit))
    assert_members_kept(old["split_half"], SplitHalf)


@pytest.mark.filterwarnings("ignore:too few units")
def test_classes_that_the_second_release_returned():
    new = surface.returned(SECOND)
    for name, old in recorded("results", SECOND).items():
        assert_members_kept(old, new[name])


@every_release
def test_command_flags(release):
    new = surface.flags()
    for flag, old in recorded("flags", release).items():
        assert new[flag]["nargs"] == old["nargs"], flag
        if new[flag]["choices"] is not None:
            assert old["choices"] and set(old["choices"]) <= set(new[flag]["choices"]), flag


def test_command_outputs(tmp_path):
    new = surface.command_outputs(tmp_path)
    for release in RELEASES:
        for file, columns in recorded("outputs", release).items():
            assert [column for column in new[file] if column in columns] == columns, file


@pytest.mark.parametrize("name", recorded("tables"))
def test_a_saved_fit_opens_whole(name, tmp_path):
    fit = sc.load(RELEASE / f"{name}.nc")
    assert isinstance(fit, sc.DynamicFit) == name.startswith("dynamic")
    assert fit.seed == 1 and "parameters" in fit.stan_source and "NOT converged" in repr(fit)
    assert_tables_kept(recorded("tables")[name], lambda: surface.tables(fit))
    fit.save(tmp_path / "again.nc")
    again = sc.load(tmp_path / "again.nc")
    assert again.idata.identical(fit.idata) and again.idata.attrs["format_version"] == 1


@pytest.mark.parametrize("name", recorded("tables", SECOND))
def test_a_saved_fit_of_the_second_release_opens_whole(name, tmp_path):
    fit = sc.load(SECOND / f"{name}.nc")
    assert isinstance(fit, sc.StudyFit if name.endswith("study") else sc.DynamicFit)
    assert fit.seed == 1 and "parameters" in fit.stan_source and "NOT converged" in repr(fit)
    assert_tables_kept(recorded("tables", SECOND)[name], lambda: surface.curve_tables(fit))
    fit.save(tmp_path / "again.nc")
    assert sc.load(tmp_path / "again.nc").idata.identical(fit.idata)


@pytest.mark.parametrize("name", ["0.1.0/dynamic", "0.1.0/dynamic_student", "0.2.0/dynamic"])
def test_a_saved_fit_predicts(name):
    fit = sc.load(RELEASE.parent / f"{name}.nc")
    first, second = fit.times[:2]
    corr = fit.predict([first, first + (second - first) / 2], seed=1).idata["posterior"]["corr"]
    np.testing.assert_allclose(corr[:, :, 0], fit.idata["posterior"]["corr"][:, :, 0])
    assert (np.abs(corr) < 1).all()
    assert np.isfinite(fit.predictive_check(seed=1, draws=4)["replicated"]).any()


def test_a_checkpoint_is_refused_with_its_cause(tmp_path):
    path = Path(shutil.copy(RELEASE / "static.checkpoint", tmp_path))
    model = sc.StaticModel(surface.recording(channels=3)[:, -1])
    with pytest.raises(ValueError, match=r"stancorr 0\.1\.0.*sampler.*start afresh"):
        model.sample(**surface.RUN | {"chains": 1, "tune": 60, "draws": 12}, checkpoint=path)
    assert path.read_bytes() == (RELEASE / "static.checkpoint").read_bytes()


@every_release
def test_the_stan_library_keeps_its_declarations(release):
    new = surface.stan_library()
    for file, declarations in recorded("stan_library", release).items():
        assert not set(declarations) - set(new[file]), file


@each_of("edited")
def test_an_edited_program_keeps_its_posterior(release, name):
    old = recorded("edited", release)[name]
    model = surface.edited_model(release / f"{name}.stan")
    fit = model.sample(**surface.RUN, tune=200, draws=1200)
    posterior = fit.idata["posterior"]
    assert set(old["variables"]) <= set(posterior.data_vars)
    for variable, (mean, error) in old["moments"].items():
        assert_mean(posterior[variable], mean, expected_se=np.array(error))
