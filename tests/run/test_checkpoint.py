import signal

import pytest
from toy_job import ToyJob, assert_same_run, run, run_python

from stancorr.run.checkpoint import Checkpoint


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
    content[content.index(expected.draws["x"][1, 80].tobytes())] ^= 1
    path.write_bytes(content)
    assert_same_run(run(ToyJob(size=200), checkpoint=path), expected)


def test_each_draw_is_written_once(path):
    result = run(ToyJob(size=500), draws=500, checkpoint=path)
    assert 1 < path.stat().st_size / result.draws["x"].nbytes < 1.1


def test_resume_after_kill_which_leaves_no_workers_behind(path):
    # Workers hold the output pipes, so this returns only once they have gone too.
    child = run_python(
        "when_checkpointed(kill, chains=3, iteration=60)\n"
        f"run(cores=2, draws=1000, checkpoint={str(path)!r})"
    )
    assert child.returncode == -signal.SIGKILL
    left = path.read_bytes()
    assert_same_run(run(draws=1000, checkpoint=path), run(draws=1000))
    assert path.read_bytes().startswith(left)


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
