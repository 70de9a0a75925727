import itertools
import os
import signal
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from toy_job import ToyJob, assert_same_run, run, run_python

from stancorr.run.checkpoint import Checkpoint
from stancorr.run.driver import run_chains
from stancorr.run.options import Sampling, Sequel
from stancorr.run.records import pack, unpack
from stancorr.run.segment import advance


@pytest.fixture
def path(tmp_path):
    return tmp_path / "new folder" / "run.checkpoint"


class NeverBuilt(ToyJob):
    fingerprint = ToyJob().fingerprint

    def build(self):
        raise AssertionError("a finished run was sampled again")


def test_a_finished_run_is_read_back(path):
    first = run(checkpoint=path)
    again = run(NeverBuilt(), checkpoint=path)
    assert_same_run(first, run())
    assert_same_run(again, first)
    assert again.cpu_seconds == first.cpu_seconds


@pytest.mark.parametrize("share", [0, 0.0001, 0.001, 0.05, 0.37, 0.8, 0.9999])
@pytest.mark.parametrize("tail", [b"", bytes(5000)], ids=["cut", "zeroed"])
def test_a_torn_file_resumes_and_is_mended(path, share, tail):
    expected = run(checkpoint=path)
    content = path.read_bytes()
    path.write_bytes(content[: int(share * len(content))] + (tail if share > 0.01 else b""))
    assert_same_run(run(checkpoint=path), expected)
    assert_same_run(run(NeverBuilt(), checkpoint=path), expected)


def test_a_damaged_record_is_not_believed(path):
    expected = run(ToyJob(size=200), checkpoint=path)
    content = bytearray(path.read_bytes())
    content[content.index(expected.draws["x"][1, 80, 0].tobytes()[:7])] ^= 1
    path.write_bytes(content)
    assert_same_run(run(ToyJob(size=200), checkpoint=path), expected)


def test_the_file_is_smaller_than_the_draws_however_many_segments_there_are(path, monkeypatch):
    monkeypatch.setattr("stancorr.run.trace._MIN_SEGMENTS", 50)
    result = run(ToyJob(size=500), chains=2, draws=200, checkpoint=path)
    assert 0.85 < path.stat().st_size / result.draws["x"].nbytes < 1


@pytest.mark.parametrize("share", [0, 0.02, 0.5])
def test_a_kill_within_any_write_costs_one_segment_at_most(path, share, monkeypatch):
    """Through warm-up, sampling and two extensions, each run is cut at its fifth write."""

    def extended(**options):
        sampling = Sampling(1, 2, 16, 24, 1, False, sequel=Sequel(), **options)
        while (result := run_chains(ToyJob(), sampling)).thin < 4:
            pass
        return result

    def cut(self, content):
        if (count := next(writes)) < 5 + attempt % 4:
            return write(self, content)
        write(self, content[: int(share * len(content))])
        raise SystemExit(count)

    def counted(scan, chain, limits):
        starts[chain.number].append(chain.iteration)
        return advance(scan, chain, limits)

    expected, write, starts = extended(), Checkpoint._write, ([], [])
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr(Checkpoint, "_write", cut)
    monkeypatch.setattr("stancorr.run.driver.advance", counted)
    for attempt in range(100):  # noqa: B007
        writes = itertools.count(1)
        with suppress(SystemExit):
            assert_same_run(extended(checkpoint=path), expected)
            break
    assert 5 < attempt < 99 and all(each == sorted(each) for each in starts)
    assert [file.name for file in path.parent.iterdir()] == [path.name]


@settings(max_examples=50, deadline=None, derandomize=True)
@given(
    arrays(st.sampled_from(["f8", "f4", "i8", "?", "c16"]), array_shapes(min_dims=0, min_side=0))
)
def test_arrays_come_back_bit_for_bit(values):
    content = pack([1, "\n"], {"a": {"x/y": values, "z": values.T}}, compress=True)
    facts, groups = unpack(content)
    assert facts == [1, "\n"]
    for found, given_ in zip(groups["a"].values(), (values, values.T), strict=True):
        assert (found.dtype, found.shape) == (given_.dtype, given_.shape)
        assert found.tobytes() == given_.tobytes()


def test_resume_after_kill_which_leaves_no_workers_behind(path):
    # Workers hold the output pipes, so this returns only once they have gone too.
    child = run_python(
        "when_checkpointed(kill, chains=3, iteration=60)\n"
        f"run(cores=2, draws=1000, checkpoint={str(path)!r})"
    )
    assert child.returncode == -signal.SIGKILL
    resumed = run(ToyJob(), draws=1000, checkpoint=path)
    assert_same_run(resumed, run(draws=1000))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"job": ToyJob(size=4)}, "the data, model or sampler differ"),
        ({"seed": 2}, "its seed is 1, not 2"),
        ({"draws": 170}, "its draws is 160, not 170"),
        ({"tune": 41}, "its tune is 40, not 41"),
        ({"chains": 2}, "its chains is 3, not 2"),
        ({"seed": None}, "needs a fixed seed"),
    ],
)
def test_another_run_is_refused(path, change, message):
    run(checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        run(checkpoint=path, **change)
    assert path.read_bytes() == before


def test_another_sampler_is_refused(path, monkeypatch):
    run(checkpoint=path)
    monkeypatch.setattr("stancorr.run.checkpoint._sampler", lambda: "changed")
    with pytest.raises(ValueError, match="with another sampler"):
        run(checkpoint=path)


def test_a_full_disk_costs_the_journal_and_not_the_run(path):
    child = run_python(
        "import resource\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))\n"
        f"assert run(checkpoint={str(path)!r}).draws['x'].shape[1] == 160"
    )
    assert child.returncode == 0 and child.stderr.count("cannot be written") == 1, child.stderr
    assert path.stat().st_size == 9000
    assert_same_run(run(checkpoint=path), run())


def test_other_files_are_left_alone(tmp_path):
    other = tmp_path / "data.csv"
    other.write_text("a,b\n1,2\n")
    with pytest.raises(ValueError, match="not a stancorr checkpoint"):
        run(checkpoint=other)
    assert other.read_text() == "a,b\n1,2\n"
    with pytest.raises(ValueError, match="is a folder"):
        run(checkpoint=tmp_path)


def test_two_runs_cannot_share_a_file(path):
    holder = Checkpoint(path, {})
    with pytest.raises(ValueError, match="in use"):
        run(checkpoint=path)
    holder.close()
