"""`neuroreg view` and `neuroreg demo`: the commands that open napari."""

import os
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .console import command, say
from .link import link_files
from .options import Overwrite
from .register import register_files


def view(
    folder: Annotated[
        Path, Argument(metavar="DIR", help="The folder of a result, batch or study.")
    ],
) -> None:
    """Open a result in napari, to review its matches, or a linked study to review its neurons."""
    with command():
        from ..api import Registration
        from ..model import InputError
        from ..workflows.batch.state import is_batch
        from ..workflows.study.saved import is_study

        linked = is_study(folder) and not is_batch(folder)
        if not (linked or is_batch(folder)):
            Registration.load(folder)
        if obstacle := _obstacle():
            raise InputError(f"napari cannot open {folder}: {obstacle}")
    _show(folder, linked)


def demo(
    out: Annotated[Path, Option(metavar="DIR", help="Where to write.")] = Path("neuroreg-demo"),
    view: Annotated[bool, Option(help="Open the result in napari, given a display.")] = True,
    overwrite: Overwrite = False,
    study: Annotated[
        bool, Option("--study", help="Link a study of four days, a stack and three rounds instead.")
    ] = False,
) -> None:
    """Find a simulated two-photon movie in a simulated volume, and show the result."""
    if study:
        with command() as progress:
            from ..workflows.study.sample import write_sample_study

            datasets = write_sample_study(out / "sample", progress)
        link_files([datasets], out, overwrite=overwrite)
    else:
        with command() as progress, progress.step("simulate"):
            from ..workflows.demo import write_sample

            moving, fixed = write_sample(out / "sample", progress)
        register_files(moving, fixed, out, {"overwrite": overwrite})
    if view and (obstacle := _obstacle()):
        say(f"napari was not opened: {obstacle}")
    elif view:
        _show(out, study)


def _obstacle() -> str:
    """Why no window can open, if that is so."""
    if sys.platform == "linux" and not (os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY")):
        return "there is no display. Look at overlay.png, or copy the folder to a desktop."
    if not any(map(find_spec, ("PyQt6", "PySide6", "PyQt5"))):
        return "Qt is not installed. Run: pip install pyqt6"
    return ""


def _show(folder: Path, linked: bool) -> None:
    from ..widgets.launch import show
    from ..widgets.study.launch import show_study

    (show_study if linked else show)(folder)
