"""The choice of NUTS engine, and whole models on CmdStan and on natively compiled BridgeStan."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from mcse import assert_mean

import stancorr as sc
from stancorr.bridge import backends
from stancorr.bridge.nuts import run_nuts
from stancorr.bridge.program import Program

pytestmark = pytest.mark.filterwarnings("ignore::stancorr.ConvergenceWarning")
needs_cmdstan = pytest.mark.cmdstan
needs_bridgestan = pytest.mark.skipif(
    not os.environ.get("BRIDGESTAN"), reason="BRIDGESTAN is not set"
)
ENGINES = ["stanli", pytest.param("cmdstan", marks=needs_cmdstan)]
ROOT = Path(__file__).parents[2]
Y = np.random.default_rng(1).multivariate_normal([0, 0, 0], (np.eye(3) + 1) / 2, 20)
PRIORS = [
    sc.priors.InverseWishart(8),
    sc.priors.VonMisesFisher(5),
    sc.priors.Rows([sc.priors.SquaredDirichlet(0.4, 2), sc.priors.Kent(8, 1)]),
]
RUN = {"seed": 1, "chains": 2, "tune": 200, "draws": 300, "cores": 1, "progress": False}
GRID = """
data { matrix[2, 3] m; real broken; vector[0] none; }
parameters { array[2] vector[3] a; vector[0] empty; real<lower=0> s; }
model {
  if (broken > 0) reject("broken on purpose");
  for (i in 1:2) a[i] ~ normal(m[i], 0.1);
  s ~ gamma(4, 1);
}
generated quantities { matrix[2, 3] echo = m; }
"""
DATA = {"m": np.arange(6.0).reshape(2, 3), "broken": 0, "none": []}


@pytest.fixture
def program(tmp_path):
    (tmp_path / "grid.stan").write_text(GRID)
    return Program.from_file(tmp_path / "grid.stan")


@pytest.mark.parametrize("engine", ENGINES)
def test_nuts_keeps_shapes_and_seeds(program, engine):
    run = run_nuts(program, DATA, engine=engine, **RUN)
    assert run.sampler == f"NUTS ({engine})"
    assert run.cpu_seconds > 0
    assert_mean(run.draws["a"], DATA["m"])
    assert_mean(run.draws["s"], 4)
    np.testing.assert_array_equal(run.draws["echo"][1, 7], DATA["m"])
    assert run.stats["diverging"].shape == (2, 300)
    assert not np.array_equal(*run.draws["s"])
    again = run_nuts(program, DATA, engine=engine, **RUN | {"cores": 2})
    np.testing.assert_array_equal(again.draws["s"], run.draws["s"])


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("count", [1, 2])
def test_nuts_starts_where_it_is_told(program, engine, count):
    inits = np.array([[*range(50, 56), 1.0], [*range(-60, -54), 1.0]])[:count]
    options = RUN | {"chains": count, "tune": 0, "draws": 1}
    run = run_nuts(program, DATA, engine=engine, inits=inits, max_depth=1, **options)
    gaps = (run.draws["a"][:, 0] - DATA["m"]).reshape(count, 6)
    assert (np.abs(gaps).max(axis=1) > 5).all()
    assert np.ptp(gaps, axis=1).max() < 5


@pytest.mark.parametrize("engine", ENGINES)
def test_a_failed_start_is_explained(program, engine):
    with pytest.raises(sc.StanError, match=r"not finite at the start.*broken on purpose.*line 5"):
        run_nuts(program, DATA | {"broken": 1}, engine=engine, **RUN)


@pytest.mark.parametrize("folder", ["absent", "old"])
def test_without_a_usable_cmdstan_auto_takes_stanli(program, tmp_path, monkeypatch, folder):
    (tmp_path / "old" / "bin").mkdir(parents=True)
    (tmp_path / "old" / "bin" / "stanc").touch()
    (tmp_path / "old" / "makefile").write_text("CMDSTAN_VERSION := 2.30.1\n")
    monkeypatch.setenv("CMDSTAN", str(tmp_path / folder))
    assert run_nuts(program, DATA, **RUN).sampler == "NUTS (stanli)"
    with pytest.raises(ValueError, match=r"needs CmdStan.*engine='stanli'"):
        run_nuts(program, DATA, engine="cmdstan", **RUN)


BROKEN = {
    "compile": (
        "echo \"ld: undefined reference to 'f@CXXABI_1.3.15'\"; false",
        r"(?s)cannot compile grid.stan.*CXXABI_1.3.15.*activate its environment",
    ),
    "memory": (
        "echo 'g++: fatal error: Killed signal terminated program cc1plus'; false",
        r"(?s)cannot compile grid.stan.*Killed.*3 GB",
    ),
    "load": (
        r"printf '#!/bin/sh\necho error while loading shared libraries: libtbb >&2; exit 127' > $@"
        "; chmod +x $@",
        r"(?s)grid.stan cannot start.*libtbb.*activate its environment",
    ),
}


@pytest.mark.skipif(os.name != "posix" or not shutil.which("make"), reason="needs make and sh")
@pytest.mark.parametrize("fault", BROKEN)
def test_a_broken_cmdstan_names_its_cause_and_auto_falls_back(
    program, tmp_path, monkeypatch, fault
):
    recipe, cause = BROKEN[fault]
    folder = tmp_path / "cmdstan"
    (folder / "bin").mkdir(parents=True)
    (folder / "bin" / "stanc").touch()
    (folder / "makefile").write_text(f"CMDSTAN_VERSION := 2.39.0\n%: %.stan\n\t@{recipe}\n")
    monkeypatch.setenv("CMDSTAN", str(folder))
    monkeypatch.setenv("STANCORR_CACHE", str(tmp_path / "cache"))
    with pytest.warns(UserWarning, match=cause + ".*stanli's NUTS instead"):
        assert run_nuts(program, DATA, **RUN).sampler == "NUTS (stanli)"
    with pytest.raises(sc.StanError, match=cause + ".*engine='stanli'"):
        run_nuts(program, DATA, engine="cmdstan", **RUN)


@needs_cmdstan
def test_cpu_time_is_known_where_the_system_counts_none_for_children(program, monkeypatch):
    options = RUN | {"draws": 5000}
    counted = run_nuts(program, DATA, engine="cmdstan", **options).cpu_seconds
    monkeypatch.setattr(os, "times", lambda: os.times_result([0.0] * 5))
    run = run_nuts(program, DATA, engine="cmdstan", **options)
    assert counted > 0 and 0 < run.cpu_seconds <= run.wall_seconds


def test_on_windows_the_default_back_end_looks_for_no_sources(program, monkeypatch):
    from bridgestan import compile as setup

    looked = []
    monkeypatch.setattr(setup, "IS_WINDOWS", True)
    monkeypatch.setattr(setup, "WINDOWS_PATH_SET", False)
    monkeypatch.setattr(setup, "get_bridgestan_path", lambda: looked.append(1) or "absent")
    assert program.bind(DATA).size == 7
    assert not looked and not setup.WINDOWS_PATH_SET  # A native model still needs the search.


def test_a_translation_is_kept_checked_and_not_needed(program, tmp_path, monkeypatch):
    translate = backends.compile_mir.__wrapped__
    monkeypatch.setenv("STANCORR_CACHE", str(tmp_path))
    expected = translate(program.code)
    (file,) = (tmp_path / "mir").iterdir()
    file.write_bytes(file.read_bytes()[:-9])
    assert translate(program.code) == expected
    with monkeypatch.context() as patch:
        patch.delattr("stanli.stan_to_mir")
        assert translate(program.code) == expected
    monkeypatch.setenv("STANCORR_CACHE", str(file))  # No folder can be made there.
    assert translate(program.code) == expected


def test_a_missing_bridgestan_is_explained(tmp_path, monkeypatch):
    monkeypatch.setenv("BRIDGESTAN", str(tmp_path / "absent"))
    monkeypatch.setenv("STANCORR_CACHE", str(tmp_path / "cache"))
    with pytest.raises(sc.StanError, match="backend='stanli' needs neither"):
        sc.StaticModel(Y, backend="native")


def test_a_library_of_another_version_is_explained(program, monkeypatch):
    def lacks_a_function(*_, **__):
        raise AttributeError("undefined symbol: bs_param_initialize")

    monkeypatch.setattr("bridgestan.StanModel", lacks_a_function)
    with pytest.raises(sc.StanError, match=r"does not match bridgestan.*bs_param_initialize"):
        program.bind(DATA)


def dynamic(**options):
    data = sc.simulate.waves("small", length=8, trials=12, seed=1)
    return sc.DynamicModel(data.y, data.times, weight=None, **options)


def assert_agree(first, second):
    result = sc.agreement(first, second)
    assert result, result


@needs_cmdstan
def test_stanc_accepts_every_program(tmp_path):
    stanc = Path(os.environ["CMDSTAN"], "bin", "stanc")
    files = [
        *sc.stan_path().glob("*.stan"),
        *sc.stan_path().glob("models/*.stan"),
        *(
            file
            for folder in ("examples", "benchmarks")
            for file in (ROOT / folder).rglob("*.stan")
        ),
    ]
    assert sc.stan_path("static.stan") in files
    for file in files:
        command = [stanc, f"--include-paths={sc.stan_path()}", f"--o={tmp_path / 'out.hpp'}", file]
        result = subprocess.run(command, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr


@needs_cmdstan
@pytest.mark.parametrize("prior", PRIORS, ids=lambda prior: type(prior).__name__)
def test_static_model_on_cmdstan(prior):
    model = sc.StaticModel(Y, prior=prior)
    baseline = model.sample_nuts(**RUN | {"draws": 500})
    assert baseline.sampler == "NUTS (cmdstan)"
    assert_agree(model.sample(seed=1, cores=1), baseline)


@needs_cmdstan
@pytest.mark.validate  # tests/models/adaptive has a smaller case for every run.
def test_dynamic_model_on_cmdstan():
    baseline = dynamic().sample_nuts(engine="cmdstan", **RUN | {"draws": 500})
    assert_agree(dynamic().sample(seed=1, cores=1), baseline)


@needs_bridgestan
@pytest.mark.parametrize("prior", PRIORS, ids=lambda prior: type(prior).__name__)
def test_static_model_on_native_bridgestan(prior):
    native = sc.StaticModel(Y, prior=prior, backend="native").sample(**RUN | {"draws": 500})
    assert_agree(native, sc.StaticModel(Y, prior=prior).sample(seed=2, cores=1))


@needs_bridgestan
def test_dynamic_model_on_native_bridgestan():
    native = dynamic(backend="native").sample(**RUN | {"draws": 1000})
    assert_agree(native, dynamic().sample(seed=2, cores=1))
