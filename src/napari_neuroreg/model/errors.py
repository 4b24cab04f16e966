"""Every error that is meant for the user. Its text names the file, the cause and the way out."""

from typing import Any

#: After "no match", these words start the advice, which names options of `register`.
ADVICE_START = "What to try:"


class NeuroregError(Exception):
    """Base of the errors that are shown without a traceback."""


class InputError(NeuroregError, ValueError):
    """A file, array or setting cannot be used, or a result cannot be written."""


class SettingError(InputError):
    """One setting has a value that cannot work. `setting` is its name, such as "fixed_spacing"."""

    def __init__(self, setting: str, problem: str) -> None:
        super().__init__(setting, problem)
        self.setting, self.problem = setting, problem

    def __str__(self) -> str:
        return f"--{self.setting.replace('_', '-')} {self.problem}"


class NoCellsError(InputError):
    """A cell file is sound, but holds no cells."""


class FitError(InputError):
    """The matches that count are too few, or too badly spread, to define a transform."""


class Cancelled(NeuroregError):
    """`Progress.cancel` was called."""


class NoMatchError(NeuroregError):
    """The inputs are usable, but no placement of one in the other is better than chance."""

    def __init__(self, message: str, significance: float = 0.0) -> None:
        super().__init__(message)
        self.significance = significance
        self.method, self.device = "", "cpu"
        #: The best unconfirmed placements, each a `Candidate`. `register(candidate=0)` goes on
        #: from the first.
        self.candidates: tuple[Any, ...] = ()
        self.seconds: dict[str, float] = {}
        self.warnings: tuple[str, ...] = ()
