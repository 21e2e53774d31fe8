"""Runs that have begun with a user's Hamiltonian as an operator, where today it is in the model."""

import contextlib
import glob
from pathlib import Path

from ..averaging._checkpoint import Checkpoint


def has_begun_with_operator(path: Path | None) -> bool:
    """Tell whether a stored run has begun with the user's Hamiltonian as an operator.

    It has to go on so, since its control variate lacks the term. A fit or a budget has several
    files, whose names begin alike.
    """
    if path is None:
        return False
    for file in (path, *path.parent.glob(f"{glob.escape(path.name)}.*")):
        with contextlib.suppress(ValueError, OSError):  # A run says so if it needs such a file.
            begun = Checkpoint(file)
            if begun.tally is not None and not begun.has("term"):
                return True
    return False
