"""`neuroreg link`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from .console import EXIT_BAD_INPUT, EXIT_NO_MATCH, command, option, refuse_given, say, warn
from .options import Overwrite

#: The cause of a pair's failure is given once, among the warnings at the end.
_FAILURES = {"no_match": "No match.", "failed": "Failed."}


def link(
    results: Annotated[
        list[Path],
        Argument(
            metavar="RESULT...", help="Folders of results or of a batch, or one list of datasets."
        ),
    ],
    out: Annotated[Path, option("DIR", "The folder for the study.")],
    scheduler: Annotated[
        str | None,
        option("ADDRESS", "For a list: a running dask scheduler. Default: this computer."),
    ] = None,
    workers: Annotated[
        int | None,
        Option(metavar="N", min=1, help="For a list: processes. Default: one for each core."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Link cells across days and staining rounds into one table of neurons.

    Give registered pairs, or a table with a row for each dataset and the columns kind (day, stack
    or round) and image. It may also have name, cells, spacing and channel. From such a list the
    pairs are chosen and registered first; run it again to resume.

    Exit status: 0 every pair is registered; 3 a dataset of the list matched no other; else 2 bad
    input, or some pair failed or was not run; else 3 some pair has no trusted match. The tables are
    still written from the other pairs.
    """
    if status := link_files(results, out, scheduler, workers, overwrite):
        raise Exit(status)


def link_files(
    results: list[Path],
    out: Path,
    scheduler: str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
) -> int:
    """Link, save, and print the summary. Return the exit status."""
    with command() as progress:
        from ..model.markers import STUDY_FILE
        from ..workflows.batch.contact_sheet import describe
        from ..workflows.study import folder
        from ..workflows.study.page import summary
        from ..workflows.study.pairs import Omissions, is_list
        from ..workflows.study.plan import link_list

        first, *others = results
        if is_list(first) and not others:
            study, omitted = link_list(
                first,
                out,
                progress,
                scheduler,
                workers,
                overwrite,
                lambda pair: say(f"{pair.name}: {_FAILURES.get(pair.status) or describe(pair)}"),
            )
        else:
            refuse_given(
                "results that are already registered", scheduler=scheduler, workers=workers
            )
            study = folder.link_into(results, out, {}, overwrite, progress)
            omitted = Omissions.of_batches(results)
    warn(study.warnings)
    say(f"{summary(study)} {omitted.summary}".strip())
    say(f"  Neurons    {out / folder.NEURONS_FILE}\n  Links      {out / folder.LINKS_FILE}")
    say(f"  Conflicts  {len(study.conflict_rows)}, in {out / folder.CONFLICTS_FILE}")
    say(f"  Page       {out / folder.PAGE_FILE}")
    say(f"  Review     neuroreg view {out / STUDY_FILE}")
    if not omitted.summary:
        return 0
    return EXIT_BAD_INPUT if omitted.failed and not omitted.datasets else EXIT_NO_MATCH
