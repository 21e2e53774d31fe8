"""Inputs and results on disk.

Start with `_records`, which turns the dataclasses of `_classes` into JSON. `_files` writes
documents safely, `_results` writes results, and `_older_formats` has what keeps the files of
earlier releases opening.
"""
