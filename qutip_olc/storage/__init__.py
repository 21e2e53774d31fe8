"""Inputs and results on disk.

Start with `_records`, which turns the dataclasses of `_classes` into JSON. `_files` writes
documents safely, and `_results` writes results.
"""
