"""`neuroreg link`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from .console import EXIT_NO_MATCH, command, option, refuse_given, say, warn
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

    Exit status: 0 linked, 2 bad input, 3 a dataset of the list matched no other.
    """
    if link_files(results, out, scheduler, workers, overwrite):
        raise Exit(EXIT_NO_MATCH)


def link_files(
    results: list[Path],
    out: Path,
    scheduler: str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
) -> list[str]:
    """Link, save, and print the summary. Gives the datasets of a list that were left out."""
    left_out: list[str] = []
    with command() as progress:
        from ..model.markers import STUDY_FILE
        from ..workflows.batch.contact_sheet import describe
        from ..workflows.study import folder
        from ..workflows.study.page import summary
        from ..workflows.study.pairs import is_list
        from ..workflows.study.plan import link_list

        first, *others = results
        if is_list(first) and not others:
            study, left_out = link_list(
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
    warn(study.warnings)
    say(summary(study))
    say(f"  Neurons    {out / folder.NEURONS_FILE}\n  Links      {out / folder.LINKS_FILE}")
    say(f"  Conflicts  {len(study.conflict_rows)}, in {out / folder.CONFLICTS_FILE}")
    say(f"  Page       {out / folder.PAGE_FILE}")
    say(f"  Review     neuroreg view {out / STUDY_FILE}")
    return left_out
