"""`neuroreg batch`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from .console import EXIT_BAD_INPUT, EXIT_NO_MATCH, command, say
from .options import Overwrite


def batch(
    sites: Annotated[Path, Argument(metavar="SITES.csv", help="A row for each field.")],
    out: Annotated[Path, Option(metavar="DIR", help="The folder for all results.")],
    scheduler: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="A running dask scheduler. Default: this computer."),
    ] = None,
    workers: Annotated[
        int | None,
        Option(metavar="N", min=1, help="Processes on this computer. Default: one for each core."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Register every field of a study; run it again to resume.

    SITES.csv has the columns moving and fixed, with paths from its own folder. It may also have
    site (a name), moving_cells, fixed_cells, and any option of `register`, such as fixed_spacing.

    Exit status: 0 all registered, 2 some site failed, else 3 some site has no match.
    """
    # On a terminal, only what goes through `print` stays clear of the progress bars.
    tell = print if sys.stdout.isatty() else say
    with command() as progress:
        from ..workflows.batch.contact_sheet import describe, tally
        from ..workflows.batch.study import run_study
        from ..workflows.batch.summary import CELLS_FILE, SHEET_FILE

        if scheduler and workers:
            progress.warn("--workers is ignored, since the scheduler has its own.")
        results = run_study(
            sites,
            out,
            progress,
            scheduler,
            workers,
            lambda r: tell(f"{r.name}: {describe(r)}"),
            overwrite,
        )
    say(tally(results))
    say(
        f"  Sheet   {out / SHEET_FILE}\n  Cells   {out / CELLS_FILE}\n  Review  neuroreg view {out}"
    )
    for status, code in (("failed", EXIT_BAD_INPUT), ("no_match", EXIT_NO_MATCH)):
        if any(result.status == status for result in results):
            raise Exit(code)
