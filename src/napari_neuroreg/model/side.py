"""One input of a registration."""

from dataclasses import dataclass, replace
from pathlib import Path

from .errors import InputError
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

    @property
    def searched(self) -> Image:
        """The volume where there is one, and else the plane."""
        image = self.volume or self.image
        if image is None:
            raise InputError(f"The pixels of {self.name} are not at hand; open the file again.")
        return image

    def scaled(self, factor: float) -> "Side":
        """The same input with pixels `factor` times as large."""
        if factor == 1:
            return self
        image, volume = (part and part.moved(factor) for part in (self.image, self.volume))
        return replace(self, grid=self.grid.scaled(factor), image=image, volume=volume)
