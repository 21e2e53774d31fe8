import signal

import matplotlib
import pytest
import threadpoolctl
from hypothesis import Phase, settings

matplotlib.use("Agg")
# A shell's background job ignores Ctrl-C and passes that on, which would hang the tests of Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)
# Shrinking an example that calls a solver would take minutes.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=20,
    database=None,
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    import scipy.linalg  # noqa: F401

    with threadpoolctl.threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
