"""The constants of the cost models, in seconds unless they say otherwise.

They are rounded times on one core of the machine that docs/performance.md describes, and
``python benchmarks/run.py cost_models`` sets each model against the clock again. A factor of three
does no harm. They fix how a run is cut into tasks, so changing one changes the result of a seed.
"""

ARRAY_ENTRY = 8e-9  # one pass of NumPy over one entry of a complex array
TURN = 6e-8  # one atom through one segment, at one detuning
EIGH_SQUARE, EIGH_CUBE = 1.2e-7, 2e-10  # diagonalising a real matrix, by powers of its size
REAL_PRODUCT, COMPLEX_PRODUCT = 2e-10, 3e-10  # a term of a real matrix times such a vector
KERNEL_STATE, KERNEL_PAIR = 1.5e-8, 2.4e-10  # the compiled H·ψ, per state and per pair in it
KERNEL_SITE, KERNEL_SEGMENT = 2e-4, 1e-3  # preparing it
SECTOR_SITE, SECTOR_EACH, SECTOR_CUBE = 3e-5, 3e-4, 1.5e-9  # reduced matrices, by their size
SECTOR_STATE, SECTOR_MULTIPLET = 7e-9, 1e-10  # their product, per state and per multiplet
CHANNEL = 5e-6  # one atom's superoperator, at one detuning
DENSITY_ENTRY, DENSITY_PRODUCT = 1.5e-8, 2.5e-10  # a Taylor term, per entry and per row
QUTIP_SITE, QUTIP_SOLVE = 2e-3, 1.5e-3  # building a site's operators; starting a solver
QUTIP_ENTRY, QUTIP_ENTRY_PER_ATOM = 2e-7, 1e-7  # a whole solve, per non-zero entry
QUTIP_EXPECT, QUTIP_EXPECT_ENTRY = 2e-4, 3e-8  # one expectation value
TORQUE_ATOM, TORQUE_PAIR = 3e-8, 1e-10  # one quadrature node of first order
ISING_SINES, ISING_PAIR = 2e-8, 7e-9  # per pair: once, and for each state
CACHED_DENSITY = 32  # rows, beyond which a driven density matrix costs more per entry
SHAPED_SLOWDOWN = 10  # a shaped pulse over a square one, less 1
DERIVATIVES = 100  # that a closure's integrator takes for one dark time
MEAN_ATOM, MEAN_PAIR, MEAN_PRODUCT = 6e-8, 1e-9, 2e-10  # one of mean field: per atom, pair, term
PAIR_CALL, PAIR_ATOM, PAIR_OWN, PAIR_PRODUCT = 2e-4, 2e-6, 1.2e-7, 5e-10  # one of the cumulants
LOSS_SLOWDOWN = 2.4  # of that, with 16 correlations for 9
