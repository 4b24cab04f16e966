"""The `neuroreg` command. Each command imports what it needs when it runs, so help is instant."""

import atexit
import gc
from typing import Annotated

import typer

from .apply import map_points, warp
from .batch import batch
from .console import tolerate_any_encoding
from .export import export
from .info import info
from .link import link
from .register import register
from .show import demo, view
from .trace import trace
from .train import finetune, train
from .unchanged import unchanged

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for function in (
    register,
    info,
    view,
    map_points,
    warp,
    export,
    batch,
    link,
    trace,
    unchanged,
    demo,
    train,
    finetune,
):
    app.command()(function)


def _print_version(wanted: bool) -> None:
    if wanted:
        from .. import __version__

        typer.echo(f"napari-neuroreg {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Register in-vivo two-photon images to ex-vivo microscopy.

    Exit status: 0 done, 2 bad input, 3 no match found.
    """


def main() -> None:
    # Importing torch makes so many lasting objects that searching all of them for garbage, again
    # and again and once more at exit, costs a tenth of a registration.
    gc.set_threshold(*gc.get_threshold()[:2], 1000)
    atexit.register(gc.freeze)
    tolerate_any_encoding()
    app(prog_name="neuroreg")
