"""The first bytes of a file, by which formats are told apart."""

from pathlib import Path

#: The root element of an XML file comes within this many bytes, after the declaration.
_START_BYTES = 256


def first_bytes(path: Path) -> bytes:
    """How a file starts; empty for a folder, or for a file that is not there."""
    if not path.is_file():
        return b""
    with path.open("rb") as handle:
        return handle.read(_START_BYTES)
