import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import h5netcdf
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from synthetic_fit import MATERN, make_fit, static_fit

import stancorr as sc
from stancorr.results import storage
from stancorr.results.files import ForgivingFile, atomic_path


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.nc"


@pytest.mark.parametrize(
    "times", [5, np.datetime64("2020-02-28T12:00:00.000000001") + np.arange(5) * 10**13 + 7]
)
def test_round_trip(path, times):
    fit = make_fit(["$x$", "µ/β", "1"], times, fixed=["mean"], diverging=2)
    fit.idata.observed_data["y"][0, 0, 0] = np.nan
    fit.log_likelihood()
    fit.posterior_predictive(seed=1, draws=4)
    fit.save(path)
    loaded = sc.load(path)
    assert type(loaded) is sc.DynamicFit and loaded.idata.identical(fit.idata)
    pd.testing.assert_frame_equal(loaded.correlation(), fit.correlation())
    assert (loaded.seed, loaded.settings, loaded.divergences) == (1, fit.settings, 2)
    assert loaded.stan_source == fit.stan_source
    assert loaded.idata.posterior["mean"].values.strides[:2] == (0, 0)
    loaded.save(path, overwrite=True)  # The file is not held open.
    assert sc.load(path).idata.identical(fit.idata)


def test_static_round_trip_with_a_long_seed(path):
    fit = static_fit(seed=2**100, corr=np.random.default_rng(0).random((2, 9, 3)))
    fit.save(path)
    loaded = sc.load(path)
    assert type(loaded) is sc.Fit and loaded.seed == 2**100 and loaded.stan_source == ""
    assert loaded.idata.identical(fit.idata)


def test_arviz_reads_the_file(path):
    import arviz_base
    import arviz_stats

    fit = make_fit()
    fit.save(path)
    with arviz_base.convert_to_datatree(str(path)) as tree:
        summary = arviz_stats.summary(tree, var_names=["corr"], round_to="none")
    np.testing.assert_allclose(summary["mean"], fit.correlation()["mean"])


def test_nothing_is_overwritten_unasked(path):
    path.write_text("precious")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        make_fit().save(path)
    assert path.read_text() == "precious"
    late = path.with_name("late")
    with pytest.raises(FileExistsError), atomic_path(late, overwrite=False) as scratch:
        scratch.write_text("ours")
        late.write_text("theirs")
    assert late.read_text() == "theirs"


def test_a_failed_write_leaves_the_old_file(path):
    fit = make_fit()
    fit.save(path)
    before = path.read_bytes()
    fit.idata["sample_stats"].attrs["unwritable"] = {}
    with pytest.raises(TypeError, match="HDF5"):
        fit.save(path, overwrite=True)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


FULL_DISK = """
import errno, gc, resource, sys
from pathlib import Path
from synthetic_fit import make_fit
import stancorr as sc

path = Path(sys.argv[1])
fit = make_fit(6, 60, samples=(2, 300))
fit.save(path)
size, before = path.stat().st_size, path.read_bytes()
unlimited = resource.getrlimit(resource.RLIMIT_FSIZE)
for room in (0, 3000, 20_000, size // 2, size - 20_000, size - 1):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, unlimited[1]))
    try:
        fit.save(path, overwrite=True)
        sys.exit(f"saved {size} bytes in {room}")
    except OSError as error:
        assert (error.errno, error.filename) == (errno.EFBIG, str(path)), error
    gc.collect()
    assert list(path.parent.iterdir()) == [path] and path.read_bytes() == before
resource.setrlimit(resource.RLIMIT_FSIZE, unlimited)
fit.save(path.with_name("again.nc"))
assert sc.load(path.with_name("again.nc")).idata.identical(fit.idata)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit on a file's size")
def test_a_save_that_runs_out_of_room_leaves_nothing_and_can_be_tried_again(path):
    tests = Path(__file__).parents[1]
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(tests), str(tests.parent)])}
    command = [sys.executable, "-c", FULL_DISK, path]
    child = subprocess.run(command, env=env, capture_output=True, text=True)
    assert (child.returncode, child.stderr) == (0, "")


def test_ctrl_c_waits_for_the_save(path, monkeypatch, ctrl_c):
    def interrupted(file, size):
        monkeypatch.undo()
        signal.raise_signal(signal.SIGINT)
        return truncate(file, size)

    truncate, fit = ForgivingFile.truncate, make_fit()
    monkeypatch.setattr(ForgivingFile, "truncate", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit.save(path)
    assert sc.load(path).idata.identical(fit.idata)


def test_a_new_kind_is_saved_as_format_2_and_needs_its_class(path, monkeypatch):
    fit = make_fit()
    fit.idata.attrs["kind"] = "novel"
    fit.save(path)
    with pytest.raises(ValueError, match=r"kind 'novel'.*Upgrade"):
        sc.load(path)
    monkeypatch.setitem(storage.KINDS, "novel", sc.DynamicFit)
    loaded = sc.load(path)
    assert type(loaded) is sc.DynamicFit and loaded.idata.attrs["format_version"] == 2


def test_every_public_class_of_fit_has_its_kind():
    classes = [value for name in sc.__all__ if isinstance(value := getattr(sc, name), type)]
    assert {kind for kind in classes if issubclass(kind, sc.Fit)} <= set(storage.KINDS.values())


def test_other_files_are_explained(path):
    with pytest.raises(FileNotFoundError):
        sc.load(path)
    fit = make_fit()
    fit.idata.attrs["format_version"] = 99
    fit.save(path)
    with pytest.raises(ValueError, match="a saved fit, not a recording"):
        sc.read(path)
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        sc.load(path)
    for content in (path.read_bytes()[:3000], b"a,b\n1,2\n", b""):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a saved fit, or is damaged"):
            sc.load(path)
    xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="not written by"):
        sc.load(path)


# Format 1, spelled out apart from the code that writes it. Users hold files like this one, so
# these definitions must never change: a new layout gets a new number and a test of its own.
SAMPLES = ("chain", "draw")
CORR = np.arange(24).reshape(2, 4, 3, 1) / 100
LABELS = {
    "chain": [0, 1],
    "draw": [0, 1, 2, 3],
    "trial": [0],
    "time": [0, 1, 3],
    "pair": ["v:u"],
    "channel": ["u", "v"],
    "process": ["sd", "corr"],
}
FORMAT_1_GROUPS = {
    "posterior": {
        "corr": ((*SAMPLES, "time", "pair"), CORR),
        "sd": ((*SAMPLES, "time", "channel"), 1 + CORR * [1, 2]),
        "amplitude": ((*SAMPLES, "process"), 1 + CORR[:, :, :2, 0]),
        "length_scale": ((*SAMPLES, "process"), 2 + CORR[:, :, :2, 0]),
        "a": (("pair",), ["v"]),
        "b": (("pair",), ["u"]),
    },
    "fixed_posterior": {"mean": (("time", "channel"), np.full((3, 2), 5.0))},
    "sample_stats": {"diverging": (SAMPLES, np.eye(2, 4, dtype="i1"))},
    "observed_data": {"y": (("trial", "time", "channel"), np.full((1, 3, 2), 4.0))},
    "constant_data": {"centre": (("channel",), [5.0, 5.0]), "scale": (("channel",), [1.0, 1.0])},
}
FORMAT_1_SETTINGS = {
    "likelihood": "normal",
    "weight": 0.5,
    "band": None,
    "groups": None,
    "order": [0, 1],
    "covariance": False,
    "processes": {"sd": MATERN, "corr": MATERN},
}
FORMAT_1_ATTRS = {
    "inference_library": "stancorr",
    "inference_library_version": "0.1.0",
    "format_version": 1,
    "kind": "dynamic",
    "settings": json.dumps(FORMAT_1_SETTINGS),
    "seed": 7,
    "stan_source": "model {}",
    "sampler": "stancorr",
    "tune": 300,
    "cpu_seconds": 2.0,
    "wall_seconds": 1.0,
    "interrupted": 0,
}


def write_format_1(path):
    with h5netcdf.File(path, "w") as file:
        file.attrs.update(FORMAT_1_ATTRS)
        for name, variables in FORMAT_1_GROUPS.items():
            group = file.create_group(name)
            used = {dim for dims, _ in variables.values() for dim in dims}
            group.dimensions = {dim: len(LABELS[dim]) for dim in used}
            indices = {dim: ((dim,), LABELS[dim]) for dim in used}
            for variable, (dims, values) in (indices | variables).items():
                values = np.array(values)
                if values.dtype.kind == "U":
                    values = values.astype(h5py.string_dtype())
                group.create_variable(variable, dims, values.dtype, data=values)
            if "time" in used:
                group["time"].attrs["units"] = "days since 2020-01-01 00:00:00"
                group["time"].attrs["calendar"] = "proleptic_gregorian"
        file["posterior/corr"].attrs["coordinates"] = "a b"
        file["sample_stats/diverging"].attrs["dtype"] = "bool"


def test_format_1_opens_and_works(path):
    write_format_1(path)
    fit = sc.load(path)
    last = fit.correlation().iloc[-1]
    assert (last.time, last.a, last.b) == (pd.Timestamp("2020-01-04"), "v", "u")
    assert last["mean"] == pytest.approx(0.125)
    assert (fit.seed, fit.divergences, fit.settings["weight"]) == (7, 2, 0.5)
    assert (fit.mean()["mean"] == 5).all() and "NOT converged" in repr(fit)
    assert len(fit.predict("2020-01-03", seed=1).correlation()) == 1
    assert np.isfinite(fit.log_likelihood()).all()


def test_this_release_writes_format_1(path):
    make_fit(fixed=["mean"]).save(path)
    with h5netcdf.File(path) as file:
        assert set(file.attrs) == set(FORMAT_1_ATTRS) and file.attrs["format_version"] == 1
        assert set(file.groups) == set(FORMAT_1_GROUPS)
        for name, variables in FORMAT_1_GROUPS.items():
            for variable, (dims, _) in variables.items():
                assert file[name][variable].dimensions == dims
