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
        Option(
            metavar="ADDRESS",
            help="A running dask scheduler, or its scheduler file. Default: this computer.",
        ),
    ] = None,
    workers: Annotated[
        int | None,
        Option(
            metavar="N",
            min=1,
            help="Processes on this computer. Default: one for each core and 2.5 GB of memory.",
        ),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Register every field in a table; run it again to resume.

    SITES.csv has the columns moving and fixed, with paths from its own folder. It may also have
    site (a name), moving_cells, fixed_cells, and any option of `register`, such as fixed_spacing.
    An empty cell is the default, and other columns are named in a warning. Several sizes may be
    written 2,0.65,0.65 or 2 x 0,65 x 0,65. The site column may also be called name or id. Without
    it, a site is named after its moving file, and keeps that name when rows are added.

    The folder gets index.html and summary.csv, which list failures first, and then the sites by
    grade and by falling error. A site's status is failed, no_match, pending or registered. In
    cells.csv, site comes before each site's own columns and fixed_file after them. batch.json
    records what each site was made from.

    On a second run, a site that is registered or has no match is kept, and one that failed is tried
    again. One with other options or changed files is registered anew; its folder moves to earlier/,
    and a review of the same images carries over. A renamed site keeps its review. A site that has
    left the table leaves the summary, but its folder stays.

    Sites with the same volume, spacing, channel and region share one pass over it. The reduced
    volumes stay in .prepared until every site is registered, and may be deleted between runs.

    Workers on this computer open no network port, and take the GPUs in turn. If one dies, its site
    is tried again; a site that keeps killing its workers fails alone. With --scheduler, the command
    waits until there is a worker, and each worker thread takes one site at a time. A site moves on
    from a worker that dask has paused, and the command stops if all workers stay paused.

    Exit status: 0 all registered, 2 some site failed or was not run, else 3 some site has no match.
    """
    # On a terminal, only what goes through `print` stays clear of the progress bars.
    tell = print if sys.stdout.isatty() else say
    with command() as progress:
        from ..workflows.batch.batch import run_batch
        from ..workflows.batch.contact_sheet import describe, tally
        from ..workflows.batch.summary import CELLS_FILE, SHEET_FILE

        if scheduler and workers:
            progress.warn("--workers is ignored, since the scheduler has its own.")
        results = run_batch(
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
    if others := {result.status for result in results} - {"registered"}:
        raise Exit(EXIT_NO_MATCH if others == {"no_match"} else EXIT_BAD_INPUT)
