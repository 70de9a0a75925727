import multiprocessing
import os
from concurrent import futures

import pytest
from toy_job import InWorkers, ToyJob, assert_same_run, run, run_python, started_workers

from stancorr.run import workers


def test_cores_do_not_change_the_draws():
    workers = started_workers(1)
    shared = run(InWorkers("sign", os.getpid()), cores=2)
    assert set(shared.draws.pop("process").flat) == workers | {os.getpid()}
    assert_same_run(shared, run())


def test_no_chain_waits_for_a_worker_to_start(tmp_path):
    gate = tmp_path / "gate"
    try:
        assert_same_run(run(InWorkers("wait", os.getpid(), str(gate)), cores=2), run())
    finally:
        gate.touch()


def test_threads_do_not_share_a_scan():
    with futures.ThreadPoolExecutor(3) as executor:
        assert_same_run(run(ToyJob(pause=1e-4), executor=executor), run())


def test_standard_process_pool():
    with futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert_same_run(run(executor=executor), run())


def test_a_worker_builds_a_job_once_and_keeps_few(monkeypatch):
    built, build = [], ToyJob.build
    monkeypatch.setattr(ToyJob, "build", lambda job: built.append(job.size) or build(job))
    sizes = list(range(1, workers.CACHED_SCANS + 2))
    with futures.ThreadPoolExecutor(1) as executor:
        for size in [*sizes, sizes[-1], 1]:
            run(ToyJob(size), tune=0, draws=3, executor=executor)
    assert built == [*sizes, 1]


def test_an_error_in_a_worker_arrives_whole():
    with pytest.raises(ArithmeticError, match="the toy broke"):
        run(ToyJob(fail_at=60), cores=2)
    with pytest.raises(ArithmeticError, match="the toy broke"):
        run(InWorkers("fail", os.getpid()), draws=10**5, cores=2)


def test_a_dead_local_worker_is_explained_and_the_next_run_works():
    with pytest.raises(futures.BrokenExecutor) as caught:
        run(InWorkers("die", os.getpid()), draws=10**5, cores=2)
    assert "checkpoint=" in caught.value.__notes__[0]
    assert_same_run(run(cores=2), run())


def test_ctrl_c_sent_to_the_whole_group_as_a_terminal_does(tmp_path):
    path = tmp_path / "run.checkpoint"
    child = run_python(f"""
started_workers(1)
when_checkpointed(ctrl_c, chains=3, iteration=11)
result = run(ToyJob(pause=0.002), tune=10, draws=10**6, cores=2, checkpoint={str(path)!r})
assert result.interrupted
assert_same_run(result, run(tune=10, draws=result.draws["x"].shape[1]))
""")
    assert (child.returncode, child.stderr) == (0, "")
