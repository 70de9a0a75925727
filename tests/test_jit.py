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
    command, root = [sys.executable, "-c", READ_ONLY], Path(__file__).parents[1]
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
    command, root = [sys.executable, "-c", FIRST_RUN], Path(__file__).parents[1]
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.run(command, cwd=root, env=env, capture_output=True, text=True) for _ in range(2)
    )
    assert first.stderr == "Compiling stancorr's kernels. Later runs reuse them.\n"
    assert (second.returncode, second.stderr) == (0, "")
