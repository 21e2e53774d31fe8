"""Workers that are interrupted, die, or serve several runs."""

import concurrent.futures
import contextlib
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
from qutip_olc.averaging._guard import guarded
from qutip_olc.averaging._stopping import Stop
from qutip_olc.averaging._workers import Workers

ATOMS = olc.Ensemble(NTSC, 3, 1)
LOCAL = {"host": "127.0.0.1", "dashboard_address": None}


@pytest.mark.slow
@approximate
def test_a_sampled_coefficient_reaches_workers():
    t = np.linspace(0, 1, 5)
    drift = qutip.QobjEvo([olc.FullBasis(3).spin("z"), t], tlist=t)
    one, two = (
        olc.spectrum(ATOMS, IDEAL, [1], extra_hamiltonian=drift, n_samples=2, options=options)
        for options in (PLAIN, PLAIN | {"num_cpus": 2})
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
options["variance_reduction"] = False  # so that the sites are those of atoms.site
given = {"extra_hamiltonian": term, "n_samples": 999, "options": options}
result = olc.spectrum(atoms, olc.rabi(5), [0], **given)
print(result.stats["end_condition"], result.n_samples)
"""


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_does_not_wait_for_running_tasks(tmp_path, stop):
    command = [sys.executable, "-c", SLOW_AFTER_THE_PILOT, "parallel", tmp_path / "busy"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **pipes) as process:
        while not (tmp_path / "busy").exists() and process.poll() is None:
            time.sleep(0.05)
        time.sleep(0.5)
        os.killpg(process.pid, stop)
        output, errors = process.communicate(timeout=40)  # a task takes 60 s
    assert output.startswith("interrupted")
    assert "Traceback" not in errors


@pytest.mark.slow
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
        # On a busy machine, the worker's imports would outlast both timeouts.
        olc.density_shift(ATOMS, IDEAL, n_samples=32, options={"executor": client.get_executor()})
        with concurrent.futures.ThreadPoolExecutor(2) as threads:
            short, long = threads.map(run, (1.5, 4))
        assert short.n_samples < long.n_samples
        threading.Timer(1, client.cluster.scale, [0]).start()
        assert run(8).stats["end_condition"] == "timeout"
        with pytest.raises(TimeoutError, match="no worker"):
            run(0.5)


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


def test_a_checkpoint_in_use_is_refused_and_free_afterwards(tmp_path):
    options = {"checkpoint": tmp_path / "run"}
    with guarded(Stop(), tmp_path / "run"):
        for job in (olc.density_shift, olc.shift_budget):
            with pytest.raises(ValueError, match="in use by another run"):
                job(ATOMS, IDEAL, options=options)
    assert olc.density_shift(ATOMS, IDEAL, n_samples=32, options=options).complete
    assert os.listdir(tmp_path) == ["run"]
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


@pytest.mark.slow
def test_sigterm_saves_the_result_so_far(tmp_path):
    flags = "ramsey --area 1 --no-variance-reduction --samples 9999999 --checkpoint run --save r"
    with subprocess.Popen([sys.executable, "-m", "qutip_olc", *flags.split()], cwd=tmp_path) as run:
        while not (tmp_path / "run").exists() and run.poll() is None:
            time.sleep(0.05)
        run.terminate()
    assert olc.load(tmp_path / "r").stats["end_condition"] == "interrupted"


def test_a_large_executor_is_kept_busy():
    in_work = set()
    most = []

    def task(number):
        in_work.add(number)
        most.append(len(in_work))
        time.sleep(0.02)
        in_work.remove(number)
        return number

    executor = concurrent.futures.ThreadPoolExecutor(40)
    with executor, Workers("executor", None, executor).mapper() as mapper:
        assert [k for k in mapper(task, range(600)) if k is not None] == list(range(600))
    assert max(most) > 20
