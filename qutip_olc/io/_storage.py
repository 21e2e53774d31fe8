"""Results on disk."""

import csv
import io
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._files import PathLike, checked_path, read_document, write_atomically, write_document
from .._records import UnknownClass, decode, encode
from ..results._base import Result

_FORMAT_VERSION = 4  # Each version only adds fields with defaults, so older bodies need no change.


def save(result: Result, path: PathLike) -> None:
    """Write a result for `load`."""
    body = encode(result)
    try:
        decode(body)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"this result could not be loaded again, so it was not saved ({error}); keep its "
            "numbers with to_csv"
        ) from error
    write_document(path, "result", _FORMAT_VERSION, body)


def load(path: PathLike) -> Any:
    """Read a result that ``result.save(path)`` wrote, in this release or an earlier one.

    No code is stored or run. A function that shapes a pulse comes back as a piecewise
    polynomial; other functions, and `QobjEvo` objects, come back as their names. An object of your
    own subclass comes back as one of the class that it extends.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    EnsembleResult or FlopResult
        The result, of the type that was saved.

    Raises
    ------
    ValueError
        If the file is damaged, is no result, or comes from a newer release.

    See Also
    --------
    EnsembleResult : What all results of an ensemble share.

    Examples
    --------
    >>> atoms = olc.Ensemble(olc.NTSC, n_atoms=2, seed=1)
    >>> olc.density_shift(atoms, olc.ramsey(0.1)).save("shift.json")
    >>> olc.load("shift.json").ensemble == atoms
    True
    """
    source = checked_path("path", path)
    body = read_document(source, "result", _FORMAT_VERSION)
    try:
        result = decode(body)
    except UnknownClass as error:
        raise ValueError(f"{source} cannot be opened yet: {error}") from None
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{source} is damaged: {type(error).__name__}: {error}") from error
    if not isinstance(result, Result):
        raise ValueError(f"{source} is damaged: it holds no result")
    return result


def _as_text(cell: Any) -> Any:
    """Keep a spreadsheet from running a user's text as a formula."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + cell
    return cell


def write_csv(path: PathLike, columns: Mapping[str, Any]) -> None:
    """Write columns at full precision. A single value fills its column."""
    arrays = np.broadcast_arrays(*map(np.atleast_1d, columns.values()))
    text = io.StringIO()
    writer = csv.writer(text)
    for row in [list(columns), *zip(*(array.tolist() for array in arrays), strict=True)]:
        writer.writerow(map(_as_text, row))
    write_atomically(path, text.getvalue())
