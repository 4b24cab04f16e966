"""Turning whatever goes wrong while a file is read into an error for the user."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..model import InputError, NeuroregError

#: The system's errors that bad bytes can cause, as when a header makes a reader seek too far.
_CAUSED_BY_CONTENT = (None, 0, errno.EINVAL, errno.EOVERFLOW, errno.EFBIG)


def locked(path: object) -> InputError:
    """The error for a file that another program has open for writing."""
    return InputError(
        f"{path} is locked by another program, which has it open for writing. Close it there."
    )


def damaged(path: object, cause: object) -> InputError:
    """The error for a file whose bytes make no sense."""
    return InputError(f"{path} is cut off or damaged ({cause}). Copy or export it again.")


def unknown_compression(path: object, codec: str, hint: str = "") -> InputError:
    """The error for a sound file whose `codec` is missing here. `hint` says how to install it."""
    return InputError(
        f"{path} is stored with {codec}, which is not installed. Save it again with gzip "
        f"compression, or install the package that provides it. {hint}".strip()
    )


@contextmanager
def reading(path: str | Path) -> Iterator[None]:
    """Raise `InputError`, naming `path`, for any failure in the block."""
    try:
        yield
    except NeuroregError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{error.filename or path} does not exist. Check the path.") from error
    except PermissionError as error:
        raise InputError(
            f"{path} may not be read. Check its permissions, and close it in other programs."
        ) from error
    except BlockingIOError as error:
        raise locked(path) from error
    except MemoryError as error:
        raise InputError(
            f"{path} does not fit in memory, or its header is wrong. Crop it, or export it again."
        ) from error
    # Decoders meet bad bytes with every kind of exception, from struct.error to ZeroDivisionError.
    except Exception as error:
        if isinstance(error, OSError) and error.errno not in _CAUSED_BY_CONTENT:
            raise InputError(
                f"{path} cannot be read ({error.strerror}). Check the path, and that its disk or "
                "network drive is connected."
            ) from error
        raise damaged(path, str(error) or type(error).__name__) from error


def require_file(path: Path) -> int:
    """The size in bytes of `path`, which must be an ordinary file with something in it."""
    with reading(path):
        size = path.stat().st_size
    if not path.is_file():
        raise InputError(f"{path} is not a file. Give the path of the file itself.")
    if size == 0:
        raise InputError(f"{path} is empty (0 bytes). Copy or export it again.")
    return size
