"""Settings that come from a file, which another machine may have written."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .settings import Settings


def saved_settings(fields: Mapping[str, Any]) -> Settings:
    """The saved `fields`, but with the best device here in place of a GPU that may be missing."""
    settings = Settings(**fields)
    return settings if settings.device == "cpu" else replace(settings, device="auto")
