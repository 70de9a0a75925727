import os
import signal
import sys

import pytest

CMDSTAN = os.environ.get("CMDSTAN")
# The workers inherit this. With a thread for each core, their linear algebra mostly waits.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Only tests marked ``cmdstan`` see one. Elsewhere engine="auto" would compile for minutes."""
    wanted = item.get_closest_marker("cmdstan")
    if wanted and not CMDSTAN:
        pytest.skip("CMDSTAN is not set")
    os.environ["CMDSTAN"] = CMDSTAN if wanted else os.path.join(os.devnull, "absent")


@pytest.fixture(autouse=True)
def closed_figures():
    """Some tests check that no figure is left open, so none may come from an earlier test."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def ctrl_c():
    """Python's usual Ctrl-C handler. A test run started as a background job ignores the signal."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)
