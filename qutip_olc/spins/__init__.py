"""Spin models, bases, operators and observables."""
