"""`neuroreg unchanged`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from .console import command, say


def unchanged(
    folder: Annotated[Path, Argument(metavar="FOLDER", help="A result, a batch or a study.")],
) -> None:
    """Declare that very large inputs were only copied, and not edited.

    An input of over 8 GB is not compared in full, so it counts as changed when its time of change
    differs. This accepts each such input whose size and sampled pieces are still the same. It holds
    for your account on this computer, until the file is next written. Run it before you run a
    copied batch again.
    """
    with command():
        from ..workflows.unchanged import accept_copied_inputs

        accepted = accept_copied_inputs(folder)
    for path in accepted:
        say(f"{path} now counts as unchanged.")
    if not accepted:
        say(f"No input of {folder} differs only in its time of change.")
