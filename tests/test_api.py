"""The package's names load lazily, and type checkers see them."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import stancorr as sc

ROOT = Path(__file__).parents[1]
SCRIPT = """\
import stancorr as sc

data = sc.simulate.waves("small", seed=1)
fit: sc.Fit = sc.DynamicModel(data.y, data.times).sample(seed=1)
print(fit.correlation(prob=0.9), sc.priors.LKJ(2), sc.__version__)
sc.DynamicModle(data.y)
sc.DynamicModel(data.y).sample(sead=1)
sc.StaticModel(data.y).sample(seed=1).corelation()
"""


def test_every_public_name_loads():
    assert {"DynamicModel", "priors"} <= set(sc.__all__) <= set(dir(sc))
    for name in sc.__all__:
        assert getattr(sc, name).__name__.endswith(name)
    with pytest.raises(AttributeError, match="DynamicModle"):
        sc.DynamicModle  # noqa: B018


def test_importing_the_package_loads_no_large_library():
    code = "import sys, stancorr; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    assert "stancorr" in loaded
    assert not {"numpy", "numba", "pandas", "xarray", "matplotlib"} & set(loaded)


def test_mypy_rejects_a_misspelt_name_and_argument(tmp_path):
    script = tmp_path / "analysis.py"
    script.write_text(SCRIPT)
    # Leaving other libraries unread saves most of the time.
    options = ["--config-file=", "--no-site-packages", "--follow-imports=silent"]
    result = subprocess.run(
        [sys.executable, "-m", "mypy", *options, script.name],
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    errors = dict(re.findall(r"analysis.py:(\d+): error: (.*)", result.stdout))
    assert set(errors) == {"6", "7", "8"}, result.stdout + result.stderr
    assert 'no attribute "DynamicModle"' in errors["6"]
    assert 'Unexpected keyword argument "sead"' in errors["7"]
    assert 'no attribute "corelation"' in errors["8"]
