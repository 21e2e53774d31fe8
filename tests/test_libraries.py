"""The package beside numba, MPI and threads."""

import concurrent.futures
import os
import subprocess
import sys
import threading
import time
import types
import warnings

import pytest
import qutip
from helpers import IDEAL, JILA, PLAIN, ROOT

import qutip_olc as olc

COMPILED_RUN = (
    "import qutip_olc as olc; atoms = olc.Ensemble(olc.JILA, 7, seed=1);"
    "options = {'engine': 'chebyshev'};"
    "print(olc.spectrum(atoms, olc.rabi(5), [1], n_samples=32, options=options).excitation[0])"
)


def run(script, **environment):
    variables = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | environment
    command = [sys.executable, "-c", script]
    return subprocess.run(command, env=variables, capture_output=True, text=True)


def assert_right_excitation(finished):
    assert finished.returncode == 0, finished.stderr
    wanted = olc.spectrum(olc.Ensemble(olc.JILA, 7, seed=1), olc.rabi(5), [1], n_samples=32)
    assert float(finished.stdout) == pytest.approx(wanted.excitation[0], abs=1e-3)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="sets Linux's folder for caches")
def test_compiled_kernels_are_kept_outside_the_package(tmp_path):
    before = set((ROOT / "qutip_olc").rglob("*.nbi"))
    assert_right_excitation(run(COMPILED_RUN, XDG_CACHE_HOME=str(tmp_path)))
    assert list(tmp_path.rglob("*.nbi"))
    assert set((ROOT / "qutip_olc").rglob("*.nbi")) == before


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="limits the size of files")
def test_a_full_disk_ends_no_run(tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096));"
    variables = {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    assert_right_excitation(run(limit + COMPILED_RUN, **variables))


@pytest.mark.slow
def test_an_old_numba_counts_as_absent():
    finished = run("import numba; numba.__version__ = '0.60.0';" + COMPILED_RUN)
    assert_right_excitation(finished)
    assert "numba 0.61 or later" in finished.stderr


@pytest.mark.slow
def test_a_notebooks_function_without_cloudpickle_gets_the_remedy():
    finished = run(
        "import sys; sys.modules['cloudpickle'] = None\n"
        "import multiprocessing, qutip_olc as olc\n"
        "multiprocessing.set_start_method('spawn')\n"
        "def gate(site, basis): return (-0.3j * basis.spin('x')).expm()\n"
        "olc.spectrum(olc.Ensemble(olc.JILA, 2), olc.Gate(gate), [0], options={'num_cpus': 2})"
    )
    assert "install cloudpickle" in finished.stderr.splitlines()[-1]


class Ranks(concurrent.futures.ThreadPoolExecutor):
    """A stand-in for MPI's executor, which notes the most tasks that it had at once."""

    most_tasks = 0
    have_started = threading.Event()

    def __init__(self, max_workers):
        super().__init__(1)
        self.futures = []

    @property
    def num_workers(self):
        self.have_started.wait(30)
        return 16

    def submit(self, function, *arguments):
        self.futures.append(super().submit(lambda: time.sleep(0.02) or function(*arguments)))
        Ranks.most_tasks = max(Ranks.most_tasks, sum(not f.done() for f in self.futures))
        return self.futures[-1]


@pytest.fixture
def on_mpi(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py.futures", types.SimpleNamespace(MPIPoolExecutor=Ranks))
    monkeypatch.setenv("QUTIP_NUM_PROCESSES", "1")
    yield PLAIN | {"map": "mpi", "engine": "qutip"}
    Ranks.have_started.set()


def test_mpi_gives_work_to_all_ranks(on_mpi):
    Ranks.have_started.set()
    olc.density_shift(olc.Ensemble(JILA, 4, seed=1), IDEAL, n_samples=150, options=on_mpi)
    assert Ranks.most_tasks > 6


def test_mpi_keeps_the_timeout_if_its_workers_do_not_start(on_mpi):
    Ranks.have_started.clear()
    with pytest.raises(TimeoutError, match="mpiexec -n 3"):
        olc.density_shift(olc.Ensemble(JILA, 2, seed=1), IDEAL, timeout=0.3, options=on_mpi)


def test_making_a_pulse_leaves_the_filters_of_warnings_alone():
    filters = warnings.filters
    unchanged = set()
    olc.Pulse(5, area=2, detuning=lambda x: unchanged.add(warnings.filters is filters) or x)
    assert unchanged == {True}


def test_matmul_dag_takes_a_matrix_free_operator():
    free = JILA.collective_site(2).hamiltonian(rabi_frequency=5, phase=1, matrix_free=True)
    product = qutip.data.matmul_dag(qutip.qeye([2, 2]).to("dense").data, free.data)
    assert product.to_array() == pytest.approx(free.full())
