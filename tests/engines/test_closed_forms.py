"""Each engine on the named systems for which it is exact."""

import harness
import pytest
from harness import assert_closed_form

OF_KETS = ["qutip", "dense", "chebyshev", "kernel", "sector"]


@pytest.mark.parametrize("engine", [*OF_KETS, "mean_field", "cumulant"])
def test_free_atoms_follow_rabis_formula(engine):
    assert_closed_form(harness.FREE_ATOMS, engine)


@pytest.mark.parametrize("engine", OF_KETS)
def test_four_twisted_atoms(engine):
    assert_closed_form(harness.TWISTED_FOUR, engine)


@pytest.mark.parametrize("engine", ["qutip", "lindblad"])
def test_four_dephased_atoms(engine):
    assert_closed_form(harness.DEPHASED_FOUR, engine)


@pytest.mark.parametrize("system", [harness.TWISTED_PAIR, harness.DEPHASED_PAIR])
def test_the_cumulants_are_exact_for_a_pair(system):
    assert_closed_form(system, "cumulant")
