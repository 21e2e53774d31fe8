"""Workers that are interrupted, die, or serve several runs."""

import concurrent.futures
import contextlib
import multiprocessing.connection
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import psutil
import pytest
import qutip
from helpers import IDEAL, NTSC, PLAIN, approximate

import qutip_olc as olc
from qutip_olc.averaging._workers import Workers

pytestmark = pytest.mark.filterwarnings("ignore:This process.*fork:DeprecationWarning")
ATOMS = olc.Ensemble(NTSC, 3, 1)
LOCAL = {"host": "127.0.0.1", "dashboard_address": None}


@pytest.mark.slow
@approximate
@pytest.mark.parametrize("kind", ["parallel", "loky"])
def test_a_sampled_coefficient_reaches_workers(kind):
    t = np.linspace(0, 1, 5)
    drift = qutip.QobjEvo([olc.FullBasis(3).spin("z"), t], tlist=t)
    one, two = (
        olc.spectrum(ATOMS, IDEAL, [1], extra_hamiltonian=drift, n_samples=2, options=options)
        for options in (PLAIN, PLAIN | {"map": kind, "num_cpus": 2})
    )
    assert one.excitation == two.excitation


@pytest.mark.slow
def test_loky_honours_qutips_limit_on_processes(monkeypatch):
    monkeypatch.setenv("QUTIP_NUM_PROCESSES", "1")
    e_ops = [lambda site, basis: lambda t, state: os.getpid()]
    result = olc.expect(ATOMS, olc.Dark(0.1), e_ops, n_samples=200, options={"map": "loky"})
    assert result.expect_error[0][-1] == 0
    assert result.expect[0][-1] != os.getpid()


SLOW_AFTER_THE_PILOT = """
import pathlib, sys, time, qutip_olc as olc
atoms = olc.Ensemble(olc.NTSC, 2, 1)
quick = [atoms.site(k).J.sum() for k in range(40)]
def term(site, basis):
    if site.J.sum() not in quick:
        pathlib.Path(sys.argv[2]).touch()
        time.sleep(60)
    return 0 * basis.spin("z")
options = {"map": sys.argv[1], "num_cpus": 2, "progress_bar": False, "engine": "qutip"}
given = {"extra_hamiltonian": term, "n_samples": 999, "options": options}
result = olc.spectrum(atoms, olc.rabi(5), [0], **given)
print(result.stats["end_condition"], result.n_samples)
"""


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["parallel", "loky"])
def test_ctrl_c_does_not_wait_for_running_tasks(tmp_path, kind):
    command = [sys.executable, "-c", SLOW_AFTER_THE_PILOT, kind, tmp_path / "busy"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **pipes) as process:
        while not (tmp_path / "busy").exists() and process.poll() is None:
            time.sleep(0.05)
        time.sleep(0.5)
        os.killpg(process.pid, signal.SIGINT)
        output, errors = process.communicate(timeout=40)  # a task takes 60 s
    assert output.startswith("interrupted")
    assert "Traceback" not in errors


def test_killing_busy_workers_raises_nothing_in_the_pools_thread(monkeypatch):
    failures = []
    before = set(threading.enumerate())
    monkeypatch.setattr(threading, "excepthook", failures.append)
    # The pool's thread wakes late, as on a busy machine.
    wait = multiprocessing.connection.wait

    def late(*given):
        wait(*given)
        time.sleep(0.05)
        return wait(*given)

    monkeypatch.setattr(multiprocessing.connection, "wait", late)
    with Workers("parallel", 2).mapper() as mapper:
        # One at a time, so that the pool's queue fills up and the last task is cancelled behind it.
        results = mapper(time.sleep, (time.sleep(0.1) or 60 for _ in range(20)))
        assert next(results) is None
        results.close()
    del mapper, results  # which leaves that thread without its executor
    for thread in set(threading.enumerate()) - before:
        thread.join(5)
    assert not failures


def test_a_killed_worker_leaves_the_result_so_far():
    parent = os.getpid()
    quick = [ATOMS.site(k).J.sum() for k in range(200)]

    def term(site, basis):
        if os.getpid() != parent and site.J.sum() not in quick:
            os._exit(1)

    with pytest.warns(UserWarning, match=r"a worker was stopped.*so far"):
        given = {"extra_hamiltonian": term, "options": {"num_cpus": 2, **PLAIN}}
        result = olc.spectrum(ATOMS, IDEAL, [0], n_samples=999, **given)
    assert result.stats["end_condition"] == "workers_lost"
    assert 32 <= result.n_samples <= 200


@pytest.mark.slow
def test_runs_share_a_dask_client_and_time_out_without_workers():
    import distributed

    def run(timeout):
        options = PLAIN | {"executor": client.get_executor(), "progress_bar": False}
        return olc.density_shift(ATOMS, IDEAL, timeout=timeout, options=options)

    with distributed.Client(n_workers=1, threads_per_worker=2, **LOCAL) as client:
        run(0.1)  # On a busy machine, the worker's imports would outlast both timeouts.
        with concurrent.futures.ThreadPoolExecutor(2) as threads:
            short, long = threads.map(run, (1.5, 4))
        assert short.n_samples < long.n_samples
        threading.Timer(1, client.cluster.scale, [0]).start()
        assert run(8).stats["end_condition"] == "timeout"
        with pytest.raises(TimeoutError, match="no worker"):
            run(0.5)


@pytest.mark.slow
def test_the_timeout_holds_if_dask_loses_a_finished_result(monkeypatch):
    import distributed

    fetch = distributed.Future.result
    fetched = []
    results = []

    def fetch_after_the_worker_left(future, timeout=None):
        fetched.append(future.key)
        if len(fetched) == 5:
            client.cluster.scale(0)
            while future.status == "finished":
                time.sleep(0.01)
        return fetch(future, timeout)

    def run(**limits):
        options = PLAIN | {"executor": client.get_executor(), "progress_bar": False}
        results.append(olc.density_shift(ATOMS, IDEAL, options=options, **limits))

    with distributed.Client(n_workers=1, threads_per_worker=1, **LOCAL) as client:
        run(n_samples=32)  # The worker's imports shall not count towards the timeout.
        monkeypatch.setattr(distributed.Future, "result", fetch_after_the_worker_left)
        # In a thread, a run that hangs fails this test and does not stop the others.
        thread = threading.Thread(target=run, kwargs={"timeout": 8}, daemon=True)
        thread.start()
        thread.join(40)
        assert not thread.is_alive()
        assert len(fetched) >= 5
    assert results[1].stats["end_condition"] == "timeout"


@pytest.mark.slow
def test_a_tasks_own_timeout_error_on_dask_is_raised():
    import distributed

    parent = os.getpid()

    def term(site, basis):
        if os.getpid() != parent:
            raise TimeoutError("the instrument did not answer")
        return 0 * basis.spin("z")

    with distributed.Client(n_workers=1, threads_per_worker=1, **LOCAL) as client:
        options = PLAIN | {"executor": client.get_executor(), "progress_bar": False}
        with pytest.raises(TimeoutError, match="instrument"):
            olc.spectrum(ATOMS, IDEAL, [0], n_samples=999, extra_hamiltonian=term, options=options)


@pytest.mark.slow
def test_a_vanished_scheduler_gets_one_line_and_the_result_so_far(tmp_path):
    script = (
        "import distributed, time;"
        "c = distributed.LocalCluster(n_workers=1, "
        f"processes=False, protocol='tcp', **{LOCAL});"
        "print(c.scheduler_address, flush=True); time.sleep(300)"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "cwd": tmp_path}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as cluster:
        flags = [
            "ramsey",
            "--area",
            "1",
            "--samples",
            "9999999",
            "--plot",
            "none",
            "--checkpoint",
            "run",
            "--scheduler",
        ]
        command = [sys.executable, "-m", "qutip_olc", *flags, cluster.stdout.readline().strip()]
        with subprocess.Popen(command, **pipes) as process:
            try:
                while not (tmp_path / "run").exists() and process.poll() is None:
                    time.sleep(0.05)
                cluster.kill()
                output, errors = process.communicate(timeout=90)
            finally:
                with contextlib.suppress(psutil.NoSuchProcess):
                    psutil.Process(process.pid).kill()
    assert process.returncode == 1
    assert "loss of the workers" in output
    assert errors.count("scheduler") == 1
    assert "Traceback" not in errors
