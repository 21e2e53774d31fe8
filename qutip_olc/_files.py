"""Atomic writes, and versioned JSON documents that show when they are damaged."""

import hashlib
import json
import os
import secrets
from pathlib import Path
from typing import Any

PathLike = str | os.PathLike[str]


def checked_path(name: str, path: Any) -> Path:
    """Return a path."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a file name, got {path!r:.80}")
    return Path(path).expanduser()


def writable_path(name: str, path: Any) -> Path:
    """Return a path at which a file can be written, so that work is not lost at its end."""
    target = checked_path(name, path)
    if target.is_dir():
        raise IsADirectoryError(f"{name} is {str(target)!r}, a folder; give a file name")
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"{name} is {str(target)!r}, but the folder {str(target.parent)!r} does not exist; "
            "create it first"
        )
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"{name} is {str(target)!r}, in a folder that cannot be written")
    return target


def write_atomically(path: PathLike, text: str) -> None:
    """Replace a file by the whole text, or leave it as it was."""
    target = writable_path("path", path)
    if target.exists() and not target.is_file():  # a device or a pipe cannot be replaced
        target.write_text(text, encoding="utf-8")
        return
    target = target.resolve()
    temporary = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with temporary.open("x", encoding="utf-8", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def digest(data: Any) -> str:
    """Return a checksum of JSON data that does not depend on its layout."""
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


def write_document(path: PathLike, kind: str, version: int, body: Any) -> None:
    """Write plain data under a format name and version."""
    document = {"format": f"qutip-olc {kind}", "version": version, "sha256": digest(body)}
    write_atomically(path, json.dumps(document | {"body": body}, allow_nan=False) + "\n")


def read_document(path: Path, kind: str, version: int) -> Any:
    """Return the data of a document of this kind, up to this version."""
    try:
        document = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{path} is damaged, or is not a qutip-olc {kind}: it is not valid JSON ({error})"
        ) from None
    found = document.get("format") if isinstance(document, dict) else None
    if found != f"qutip-olc {kind}":
        raise ValueError(f"{path} is not a qutip-olc {kind}: its format is {found!r:.60}")
    written = document.get("version")
    if type(written) is int and written > version:
        raise ValueError(
            f"{path} has format version {written}, newer than the {version} that this release "
            "reads; upgrade qutip-olc"
        )
    if (
        type(written) is not int
        or written < 1
        or document.get("sha256") != digest(document.get("body"))
    ):
        raise ValueError(
            f"{path} is damaged or was edited: its content does not match its checksum"
        )
    return document["body"]
