"""The output of the commands: progress bars, messages, and errors without a traceback."""

import codecs
import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import typer
from rich.console import Console

if TYPE_CHECKING:
    from ..model import Progress

EXIT_BAD_INPUT = 2
EXIT_NO_MATCH = 3
EXIT_INTERRUPTED = 130

#: What stands for a sign that the console's encoding lacks.
_SPELLINGS = {"µ": "u", "μ": "u", "°": " deg", "×": "x", "–": "-", "²": "2", "³": "3", "…": "..."}
_SPELL_OUT = "neuroreg-spell-out"
#: ASCII by another name. Typer takes a console that calls itself ASCII for UTF-8.
_TRUE_ASCII = "neuroreg_ascii"


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    signs = error.object[error.start : error.end]
    return "".join(_SPELLINGS.get(sign, "?") for sign in signs), error.end


def _find_codec(name: str) -> codecs.CodecInfo | None:
    if name != _TRUE_ASCII:
        return None
    codec = codecs.lookup("ascii")
    return codecs.CodecInfo(*codec, codec.incrementalencoder, codec.incrementaldecoder, name)


codecs.register_error(_SPELL_OUT, _spell_out)
codecs.register(_find_codec)


def tolerate_any_encoding() -> None:
    """Let all that is printed from now on, help included, survive a console that lacks µ."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            is_ascii = codecs.lookup(stream.encoding).name == "ascii"
            stream.reconfigure(encoding=_TRUE_ASCII if is_ascii else None, errors=_SPELL_OUT)


def option(metavar: str, text: str) -> Any:
    """An option whose `text` states its default, where it has one."""
    return typer.Option(metavar=metavar, help=text, show_default=False)


def say(text: str, style: str = "", error: bool = False) -> None:
    """Print `text` as it is: a file name with brackets in it is not markup."""
    console = Console(stderr=error, markup=False, highlight=False, emoji=False, soft_wrap=True)
    encoding = console.encoding
    console.print(text.encode(encoding, _SPELL_OUT).decode(encoding), style=style)


def refuse_given(use: str, **options: object) -> None:
    """Raise for any of these options that was given, since this `use` would ignore it."""
    from ..model import InputError

    for name, value in options.items():
        if value is not None:
            raise InputError(f"--{name.replace('_', '-')} does not apply to {use}. Leave it out.")


@contextmanager
def command() -> Iterator["Progress"]:
    """Yield a `Progress` that is shown as bars, and turn errors into messages and exit statuses."""
    from rich import progress as bars

    from ..model import Cancelled, NeuroregError, NoMatchError, Progress

    console = Console(stderr=True)
    display = bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TimeElapsedColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    )
    tasks: dict[str, bars.TaskID] = {}

    def show(step: str, fraction: float) -> None:
        if step not in tasks:
            tasks[step] = display.add_task(step, total=1.0)
        display.update(tasks[step], completed=fraction)

    progress = Progress(show)
    try:
        with display:
            yield progress
    except NoMatchError as error:
        warn(error.warnings)
        say(str(error), "yellow", error=True)
        raise typer.Exit(EXIT_NO_MATCH) from None
    except (KeyboardInterrupt, Cancelled):
        say("Interrupted.", error=True)
        raise typer.Exit(EXIT_INTERRUPTED) from None
    except NeuroregError as error:
        say(f"Error: {error}", "red", error=True)
        raise typer.Exit(EXIT_BAD_INPUT) from None
    warn(tuple(progress.warnings))


def warn(messages: tuple[str, ...]) -> None:
    """Print each message as a warning, on the standard error."""
    for message in messages:
        say(f"Warning: {message}", "yellow", error=True)
