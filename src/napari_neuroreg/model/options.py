"""Settings from text, as a command line or a table of sites gives them, and from saved files."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from .errors import SettingError
from .settings import TO_THE_END, Reading, Settings


def _numbers(text: str) -> tuple[float, ...]:
    return tuple(map(float, text.split(",")))


def _span(text: str) -> tuple[int, int]:
    start, stop = text.split(":")
    return int(start or 0), int(stop) if stop.strip() else TO_THE_END


def _region(text: str) -> tuple[tuple[int, int], ...]:
    return tuple(map(_span, text.split(",")))


def _region_um(text: str) -> list[list[float | None]]:
    return [[float(end) if end.strip() else None for end in s.split(":")] for s in text.split(",")]


#: How each setting that is no plain word is read, and an example for when that fails.
_PARSERS: dict[str, tuple[Callable[[str], Any], str]] = {
    "moving_spacing": (_numbers, "0.91, or 1.2,0.9 (y,x) for pixels that are not square"),
    "fixed_spacing": (_numbers, "0.57, or 0.6,0.5 (y,x), or 2,0.65,0.65 (z,y,x)"),
    "normal": (_numbers, "0,1,0.3"),
    "moving_depths": (_numbers, "100,130,170"),
    "fixed_depths": (_numbers, "100,130,170"),
    "frames": (_span, "0:500"),
    "region": (_region, "0:400,1000:2000,0:900"),
    "region_um": (_region_um, "2000:3000,450:1450"),
}


def settings_from_text(values: Mapping[str, Any]) -> Settings:
    """`Settings`, with spacings, depths, frames, region and normal as text. None is the default."""
    fields = {name: value for name, value in values.items() if value is not None}
    for name, (parse, example) in _PARSERS.items():
        if isinstance(fields.get(name), str):
            try:
                fields[name] = parse(fields[name])
            except ValueError:
                problem = f"is {fields[name]!r}; write it like {example}."
                raise SettingError(name, problem) from None
    return Settings(**fields)


def single_reading(spacing: Any, channel: int | None) -> Reading:
    """How a command with one input reads it: as a fixed side, from --spacing and --channel."""
    try:
        settings = settings_from_text({"fixed_spacing": spacing, "fixed_channel": channel})
    except SettingError as error:
        raise SettingError(error.setting.removeprefix("fixed_"), error.problem) from None
    return replace(settings.reading("fixed"), single=True)


def saved_settings(fields: Mapping[str, Any]) -> Settings:
    """The saved `fields`, but with the best device here in place of a GPU that may be missing."""
    settings = Settings(**fields)
    return settings if settings.device == "cpu" else replace(settings, device="auto")
