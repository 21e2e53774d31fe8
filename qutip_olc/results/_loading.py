"""Opening a saved result."""

from typing import Any

from ..migration._results import migrate
from ..storage._files import PathLike, checked_path, read_document
from ..storage._records import UnknownClass, decode
from ..storage._results import RESULT_FORMAT
from ._base import Result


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
    body = read_document(source, "result", RESULT_FORMAT)
    try:
        result = decode(body)
    except UnknownClass as error:
        raise ValueError(f"{source} cannot be opened yet: {error}") from None
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{source} is damaged: {type(error).__name__}: {error}") from error
    if not isinstance(result, Result):
        raise ValueError(f"{source} is damaged: it holds no result")
    return migrate(result)
