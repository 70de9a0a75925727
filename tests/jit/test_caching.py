import os
import subprocess
import sys
from pathlib import Path

READ_ONLY = """
import importlib, pkgutil
from numba.core import caching

def refuse(_):
    raise PermissionError

caching._CacheLocator.ensure_cache_path = refuse
import numpy as np, stancorr
for module in pkgutil.walk_packages(stancorr.__path__, "stancorr."):
    if not module.name.endswith("__main__"):
        importlib.import_module(module.name)
from stancorr.results.mixing import mean_ess
print(mean_ess(np.random.default_rng(0).normal(size=(1, 400)), 2)[0] > 200)
"""


def test_every_module_works_where_no_cache_can_be_written():
    command, root = [sys.executable, "-c", READ_ONLY], Path(__file__).parents[2]
    child = subprocess.run(command, cwd=root, capture_output=True, text=True)
    assert child.stdout == "True\n", "Compile with stancorr.jit, not numba.njit.\n" + child.stderr
    assert child.stderr.count("Set NUMBA_CACHE_DIR") == 1


FIRST_RUN = """
import sys
sys.stderr.isatty = lambda: True
import numpy as np
from stancorr.results.mixing import mean_ess
mean_ess(np.random.default_rng(0).normal(size=(1, 400)), 2)
"""


def test_only_the_run_that_compiles_says_so(tmp_path):
    command, root = [sys.executable, "-c", FIRST_RUN], Path(__file__).parents[2]
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.run(command, cwd=root, env=env, capture_output=True, text=True) for _ in range(2)
    )
    assert first.stderr == "Compiling stancorr's kernels. Later runs reuse them.\n"
    assert (second.returncode, second.stderr) == (0, "")


CALLEE = "from stancorr.jit import inner\n@inner\ndef part():\n    return {}\n"
CALLER = """
from callee import part
from stancorr.jit import light
@light
def whole():
    return part()
print(whole(), sum(whole.stats.cache_hits.values()))
"""


def test_a_kernel_is_compiled_anew_when_a_file_that_it_calls_changes(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    command, printed = [sys.executable, "-B", "-c", "import caller"], []
    for number in (1, 1, 2):
        (tmp_path / "callee.py").write_text(CALLEE.format(number))
        printed.append(subprocess.check_output(command, cwd=tmp_path, text=True).split())
    assert printed == [["1", "0"], ["1", "1"], ["2", "0"]]


FIT = """
import hashlib, stancorr as sc
y = sc.simulate.waves("small", channels=3, seed=1).y
fit = sc.DynamicModel(y).sample(seed=1, chains=1, tune=80, draws=80, cores=1)
print(hashlib.sha256(fit.idata["posterior"]["corr"].values.tobytes()).hexdigest())
"""


def test_the_run_that_compiles_draws_what_later_runs_do(tmp_path):
    command, root = [sys.executable, "-W", "ignore", "-c", FIT], Path(__file__).parents[2]
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (subprocess.check_output(command, cwd=root, env=env) for _ in range(2))
    assert first == second
