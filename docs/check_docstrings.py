"""numpydoc's validation of every public function, class and method that takes arguments."""

import inspect
import sys

from numpydoc.validate import validate

import qutip_olc as olc

# A summary starts on the line of the quotes, may be all that precedes the sections, and may begin
# with a noun. A description may begin with a symbol.
OUR_STYLE = {"GL01", "ES01", "SS05", "PR08", "RT04"}
RELATED_AND_EXAMPLE = {"SA01", "EX01"}


def subjects():
    """Yield each name, with the checks that do not apply to it."""
    for name in olc.__all__:
        item = getattr(olc, name)
        if inspect.isfunction(item):
            yield name, set()
        if not inspect.isclass(item):
            continue
        if name.endswith("Result"):  # The function that makes it has the arguments and the example.
            yield name, {"PR01", "EX01"}
        else:
            yield name, {"PR01"} if item in (olc.Basis, olc.Step) else set()
        for key, method in inspect.getmembers(item, inspect.isroutine):
            is_ours = str(getattr(method, "__module__", "")).startswith("qutip_olc")
            if is_ours and key[0] != "_" and set(inspect.signature(method).parameters) - {"self"}:
                yield f"{name}.{key}", RELATED_AND_EXAMPLE


faults = [
    f"{name}: {code} {message}"
    for name, exempt in subjects()
    for code, message in validate(f"qutip_olc.{name}")["errors"]
    if code not in OUR_STYLE | exempt
]
sys.exit("\n".join(faults) or None)
