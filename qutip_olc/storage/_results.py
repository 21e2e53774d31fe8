"""Results on disk."""

import csv
import io
from collections.abc import Mapping
from typing import Any

import numpy as np

from ._classes import Stored
from ._files import PathLike, write_atomically, write_document
from ._records import decode, encode

RESULT_FORMAT = 5


def save_result(result: Stored, path: PathLike) -> None:
    """Write a result for `load`."""
    body = encode(result)
    try:
        decode(body)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"this result could not be loaded again, so it was not saved ({error}); keep its "
            "numbers with to_csv"
        ) from error
    write_document(path, "result", RESULT_FORMAT, body)


def _as_text(cell: Any) -> Any:
    """Keep a spreadsheet from running a user's text as a formula."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + cell
    return cell


def filled_columns(columns: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Return columns as lists of one length. A single value fills its column."""
    arrays = np.broadcast_arrays(*map(np.atleast_1d, columns.values()))
    return {name: array.tolist() for name, array in zip(columns, arrays, strict=True)}


def write_csv(path: PathLike, columns: Mapping[str, Any]) -> None:
    """Write columns at full precision."""
    text = io.StringIO()
    writer = csv.writer(text)
    for row in [list(columns), *zip(*filled_columns(columns).values(), strict=True)]:
        writer.writerow(map(_as_text, row))
    write_atomically(path, text.getvalue())
