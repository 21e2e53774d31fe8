"""All that the package knows of its earlier releases.

Each reader hands an old file to the ``migrate`` of its kind, and sees only today's form after that.
A checkpoint has two: `_checkpoints` for its form, and `_runs` for its samples, which need their
run. `_fields` keeps the digests of old inputs valid, and `_operators` the form of a user's term.
"""
