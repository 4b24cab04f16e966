"""The forms in which Python's `register` takes its arguments."""

import difflib
from collections.abc import Mapping
from dataclasses import fields, replace
from os import PathLike
from typing import Any

from ...model import InputError, Settings
from ...result.registration import Registration


class UnknownSetting(InputError, TypeError):
    """Also a `TypeError`, as Python's own error for an unknown keyword is."""


def as_settings(given: Settings | Mapping[str, Any] | None, options: Mapping[str, Any]) -> Settings:
    """`given`, which may be a dict of its fields, with `options` in their place."""
    if isinstance(given, Mapping):
        return as_settings(None, {**given, **options})
    if not isinstance(given, Settings | None):
        raise InputError(
            f"settings is a {type(given).__name__}; it must be a Settings, or a dict such as "
            "{'moving_spacing': 0.91}. Give cells as moving_cells= and fixed_cells=."
        )
    known = [field.name for field in fields(Settings)]
    for name in options:
        if name not in known:
            near = difflib.get_close_matches(str(name), known, 1)
            hint = f"Did you mean {near[0]}?" if near else "help(Settings) lists them."
            raise UnknownSetting(f"There is no setting {name!r}. {hint}")
    return replace(given or Settings(), **options)


def as_previous(given: Registration | str | PathLike[str] | None) -> Registration | None:
    """An earlier result, which may be given as its folder."""
    if isinstance(given, str | PathLike):
        return Registration.load(given)
    if not isinstance(given, Registration | None):
        raise InputError(
            f"previous is a {type(given).__name__}; it must be a Registration, or its folder."
        )
    return given
