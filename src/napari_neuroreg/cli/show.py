"""`neuroreg view` and `neuroreg demo`: the commands that open napari."""

import os
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .console import command, say
from .options import Overwrite
from .register import register_files


def view(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder of a result or of a batch.")],
) -> None:
    """Open a result in napari, to review its matches."""
    with command():
        from ..model import InputError
        from ..result.registration import Registration
        from ..workflows.batch.state import is_batch

        if not is_batch(folder):
            Registration.load(folder)
        if obstacle := _obstacle():
            raise InputError(f"napari cannot open {folder}: {obstacle}")
    _show(folder)


def demo(
    out: Annotated[Path, Option(metavar="DIR", help="Where to write.")] = Path("neuroreg-demo"),
    view: Annotated[bool, Option(help="Open the result in napari, given a display.")] = True,
    overwrite: Overwrite = False,
) -> None:
    """Find a simulated two-photon movie in a simulated volume, and show the result."""
    with command() as progress, progress.step("simulate"):
        from ..workflows.demo import write_sample

        moving, fixed = write_sample(out / "sample", progress)
    register_files(moving, fixed, out, {"overwrite": overwrite})
    if view and (obstacle := _obstacle()):
        say(f"napari was not opened: {obstacle}")
    elif view:
        _show(out)


def _obstacle() -> str:
    """Why no window can open, if that is so."""
    if sys.platform == "linux" and not (os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY")):
        return "there is no display. Look at overlay.png, or copy the folder to a desktop."
    if not any(map(find_spec, ("PyQt6", "PySide6", "PyQt5"))):
        return "Qt is not installed. Run: pip install pyqt6"
    return ""


def _show(folder: Path) -> None:
    from ..widgets.launch import show

    show(folder)
