import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import stancorr as sc
from stancorr import memory

MB = 10**6
FILES = {
    "0::": ("", "memory.max", "memory.current", "inactive_file", "max"),
    "4:cpu,memory:": (
        "memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_inactive_file",
        2**63 - 4096,
    ),
}


@pytest.mark.parametrize("membership", FILES, ids=["v2", "v1"])
@pytest.mark.parametrize("limited", ["", "job", "job/step"], ids=["container", "job", "step"])
def test_any_enclosing_control_group_sets_the_limit(tmp_path, monkeypatch, membership, limited):
    root, limit, usage, cache, no_limit = FILES[membership]
    for name in ("", "job", "job/step") if limited else ("",):
        folder = tmp_path / root / name
        folder.mkdir(parents=True, exist_ok=True)
        (folder / limit).write_text(f"{100 * MB if name == limited else no_limit}\n")
        (folder / usage).write_text(f"{70 * MB}\n")
        (folder / "memory.stat").write_text(f"anon {50 * MB}\n{cache} {20 * MB}\n")
    (tmp_path / "own").write_text(f"5:pids:/other\n{membership}/job/step\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.available_memory() == 50 * MB
    memory.require_memory(10 * MB, "It", "Do less.", per_worker=20 * MB, workers=2)
    with pytest.raises(MemoryError, match=r"It needs about 0.07 GB.* 0.05 GB.*container.*Do less"):
        memory.require_memory(10 * MB, "It", "Do less.", per_worker=20 * MB, workers=3)


ULIMIT = """
import resource, sys
from stancorr.memory import available_memory, require_memory

resource.setrlimit(getattr(resource, sys.argv[1]), (200 * 10**6,) * 2)
assert 10**8 < available_memory() < 2 * 10**8
bytearray(available_memory() - 5 * 10**6)
require_memory(10**7, "It", "", per_worker=10**8, workers=2)
print("each process has its own")
try:
    require_memory(10**15, "It", "")
except MemoryError as error:
    assert "ulimit" in str(error), "the tightest limit is the one to name"
require_memory(10**8, "It", "", per_worker=10**8, workers=1)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize(("kind", "flag"), [("RLIMIT_AS", "-v"), ("RLIMIT_DATA", "-d")])
def test_ulimit_binds_each_process(kind, flag):
    command, root = [sys.executable, "-c", ULIMIT, kind], Path(__file__).parents[1]
    child = subprocess.run(command, cwd=root, capture_output=True, text=True)
    assert child.stdout == "each process has its own\n", child.stderr
    assert f"available within `ulimit {flag}`" in child.stderr.splitlines()[-1]


def study(cells):
    y = np.random.default_rng(0).normal(size=(2 * cells, 4000, 3))
    return sc.StudyModel(sc.Recording(y, conditions=2 * [*map(str, range(cells))]), "condition")


def static(channels):
    return sc.StaticModel(np.random.default_rng(0).normal(size=(2 * channels, channels)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: study(5), "short fit of 45 curves at 4,000 times"),
        (lambda: static(400), "short fit of 400 channels"),
        (lambda: static(3).sample(draws=10**7), "This fit needs.*fewer draws"),
        (lambda: static(3).sample_nuts(draws=10**7), "NUTS needs.*fewer draws"),
    ],
)
def test_models_refuse_before_their_slow_work(monkeypatch, call, message):
    monkeypatch.setattr(memory, "_shared_room", lambda: [(500 * MB, "")])
    with pytest.raises(MemoryError, match=message):
        call()
