"""Measure speed and memory: ``python benchmarks/run.py [NAME ...]``.

Each comparison runs both sides in one process, on one thread, and checks that they agree.
"""

import os
import sys
import warnings

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import against_quspin  # noqa: E402
import against_qutip  # noqa: E402
import closures  # noqa: E402
import composing  # noqa: E402
import engine_choice  # noqa: E402
import kernel  # noqa: E402
import lab  # noqa: E402
import lattice  # noqa: E402
import lindblad  # noqa: E402
import method_errors  # noqa: E402
import method_map  # noqa: E402
import ordinary  # noqa: E402
import sampling  # noqa: E402
import sectors  # noqa: E402

import qutip_olc as olc  # noqa: E402

BENCHMARKS = {
    function.__name__: function
    for module in (
        against_qutip,
        against_quspin,
        sampling,
        sectors,
        closures,
        composing,
        lab,
        ordinary,
        lattice,
        kernel,
        lindblad,
        engine_choice,
        method_errors,
        method_map,
    )
    for function in module.BENCHMARKS
}

if __name__ == "__main__":
    names = sys.argv[1:] or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"unknown benchmark {min(unknown)!r}; choose from {', '.join(BENCHMARKS)}")
    # Timing a few sites is deliberate here.
    warnings.simplefilter("ignore", olc.ApproximationWarning)
    for name in names:
        print(f"\n{name}: {BENCHMARKS[name].__doc__}", flush=True)
        for line in BENCHMARKS[name]():
            print(f"  {line}", flush=True)
