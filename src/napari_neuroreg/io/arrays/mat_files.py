"""MATLAB's `.mat` files of any version, as dicts, lists and arrays. No object in them is run."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..failures import reading


def variable_names(path: Path) -> list[str]:
    from pymatreader import whosmat

    with reading(path):
        return [name for name, *_ in whosmat(path)]


def read_variables(path: Path, names: Sequence[str] | None = None) -> dict[str, Any]:
    """The variables with these names, or all. An array of structures is a dict of lists."""
    from pymatreader import read_mat

    with reading(path), warnings.catch_warnings():
        # The reader warns of every object that only MATLAB can open.
        warnings.simplefilter("ignore")
        return dict(read_mat(path, names))
