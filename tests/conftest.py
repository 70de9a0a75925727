import signal

import pytest


@pytest.fixture
def ctrl_c():
    """Python's usual Ctrl-C handler. A test run started as a background job ignores the signal."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)
