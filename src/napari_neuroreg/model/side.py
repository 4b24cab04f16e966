"""One input of a registration."""

from dataclasses import dataclass
from pathlib import Path

from .image import Grid, Image


@dataclass(frozen=True, eq=False)
class Side:
    """What is known of the moving or the fixed input."""

    name: str
    #: The pixels of the whole input. Every table that a user reads or writes refers to these.
    grid: Grid
    #: The plane that was matched: one channel, a movie's summary, or a volume's slab.
    image: Image | None = None
    #: The searched part of a volume, lazy. None for a plane, and after loading until reopened.
    volume: Image | None = None
    path: Path | None = None
    channel: int | None = None
