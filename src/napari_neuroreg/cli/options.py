"""Options that several commands share."""

from typing import Annotated

from typer import Option

Overwrite = Annotated[
    bool,
    Option(
        "--overwrite", help="Replace files in --out that NeuroReg did not write; never an input."
    ),
]
OverwriteFile = Annotated[
    bool, Option("--overwrite", help="Replace --out if it has other content; never an input.")
]
