"""The qutip-olc command."""
