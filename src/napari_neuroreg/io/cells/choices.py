"""How a cell file is told by its first bytes, and what the user has chosen about reading it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ...model import InputError
from ..failures import require_file

HDF5_START = b"\x89HDF"


@dataclass(frozen=True)
class Choice:
    #: Whether the cells lie in a volume, where that is known.
    stack: bool | None = None
    #: Which summary image to bring along.
    projection: str = "mean"
    #: Which plane of a recording, and which set of cells, each from 0.
    plane: int | None = None
    scene: int | None = None
    #: "plane" or "section", to tell a table's cells apart by that column, if it has one.
    parts: str = ""

    def among(
        self, scenes: Sequence[str], path: Path, planes: bool = False, first: int = 0
    ) -> tuple[int, list[str]]:
        """Return which of a file's sets of cells to read, and a note if the user has not said.

        Sets that are the `planes` of a recording are also chosen by `plane`. `first` is the first
        set that has cells.
        """
        chosen = self.plane if planes and self.plane is not None else self.scene
        if len(scenes) == 1:
            return 0, []
        listed = "; ".join(f"{number}: {scene}" for number, scene in enumerate(scenes[:12]))
        option = "--moving-plane or --fixed-scene" if planes else "--moving-scene or --fixed-scene"
        if chosen is None:
            return first, [
                f"{path.name} holds {len(scenes)} sets of cells ({listed}), and only the first "
                f"was used. Choose another with {option}."
                + " To use all planes, give a z step in --moving-spacing, or --moving-depths."
                * planes
            ]
        if chosen >= len(scenes):
            raise InputError(
                f"{path} has no set of cells {chosen}; it holds {listed}. Choose one with {option}."
            )
        return chosen, []


def starts_with(path: Path, *marks: bytes) -> bool:
    """Tell whether `path` is a file that starts with one of `marks`. An empty one is an error."""
    if path.is_dir():
        return False
    require_file(path)
    with path.open("rb") as handle:
        return handle.read(16).startswith(marks)
