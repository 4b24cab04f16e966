"""Writing a file that the user names, as with `--out` of `warp`, `export` and `map-points`.

A file that exists with other content is refused, unless `overwrite` is given. One that is empty, or
that already holds what would be written, is no error, so a script can be run again.

A file that is written beside the named one, such as the key to a label image, follows the same
rule, and neither is written if one is refused. As the user did not name it, even `overwrite`
replaces it only if its first line shows it to be of the same kind.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...model import InputError
from ..writing.atomic import move_over, writing
from ..writing.folders import staging_folder

_BLOCK_BYTES = 2**24
#: Each OME-TIFF has a random identifier, which is no part of its content.
_OME_IDENTIFIER = re.compile(rb'UUID="urn:uuid:[0-9a-f-]{36}"')


@contextmanager
def named_output(
    out: Path, overwrite: bool, allow: Callable[[Path], None] = lambda path: None
) -> Iterator[Path]:
    """Yield a path of the same name to write to, whose file then takes the place of `out`.

    `allow` raises `InputError` for a path that is never to be written, such as an input's. It is
    called for `out` before the block, and afterwards for any other file that the block wrote.
    """
    allow(out)
    with writing(out, out.parent):
        _refuse_folder(out)
    with staging_folder(out.parent, out) as staging:
        yield staging / out.name
        moves = {file: out.with_name(file.name) for file in sorted(staging.iterdir())}
        for file, target in list(moves.items()):
            if target != out:
                allow(target)
                _refuse_folder(target)
            if not holds_data(target):
                continue
            if _same_content(file, target):
                del moves[file]
            elif target != out and _first_line(file) != _first_line(target):
                raise InputError(
                    f"The file that goes with {out.name} would replace {target}, which is another "
                    "table. Write to another name, or move that table away."
                )
            elif not overwrite:
                raise exists_error(target)
        for file, target in moves.items():
            move_over(file, target)


def holds_data(path: Path) -> bool:
    """Whether `path` is a file that is not empty."""
    with suppress(OSError):
        return path.is_file() and path.stat().st_size > 0
    return False


def exists_error(path: Path) -> InputError:
    """The error for a file that would be replaced by other content."""
    return InputError(
        f"{path} exists, with other content. Write to another name, or replace it with "
        "--overwrite (in Python, overwrite=True)."
    )


def _refuse_folder(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Give a file name.")


def _same_content(one: Path, other: Path) -> bool:
    if one.stat().st_size != other.stat().st_size:
        return False
    with one.open("rb") as first, other.open("rb") as second:
        while block := first.read(_BLOCK_BYTES):
            if _OME_IDENTIFIER.sub(b"", block) != _OME_IDENTIFIER.sub(b"", second.read(len(block))):
                return False
    return True


def _first_line(path: Path) -> bytes:
    with path.open("rb") as handle:
        return handle.readline(_BLOCK_BYTES).rstrip()
