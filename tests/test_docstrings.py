"""Whatever a script can reach from the top-level names documents itself in NumPy's style."""

import ast
import inspect
import re
import textwrap
from functools import cached_property

import pytest

import napari_neuroreg
from napari_neuroreg.api import BrainRegistration
from napari_neuroreg.model import Cells, Grid, Pose, Side
from napari_neuroreg.result.core.assessment import Quality

#: What the top-level names give back, and a user goes on with.
RETURNED = (BrainRegistration, Quality, Side, Grid, Cells, Pose)


def public():
    """Each function, class, method and property, by the name that a user knows."""
    found = {}
    for thing in (*(getattr(napari_neuroreg, name) for name in napari_neuroreg.__all__), *RETURNED):
        if thing not in RETURNED:
            found[thing.__name__] = thing
        for owner in getattr(thing, "__mro__", ()):
            for name, member in vars(owner).items():
                ours = owner.__module__.startswith(napari_neuroreg.__name__)
                is_code = isinstance(
                    member, property | cached_property | classmethod | staticmethod
                )
                if ours and (is_code or inspect.isfunction(member)) and not name.startswith("_"):
                    found[f"{owner.__name__}.{name}"] = getattr(owner, name)
    return found


def section(text, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\S[^\n]*\n-+$|\Z)", text, re.M | re.S)
    return found[1] if found else ""


def gaps(thing):
    text = inspect.getdoc(thing) or ""
    if not text:
        yield "a docstring"
    if not (inspect.isfunction(thing) or inspect.ismethod(thing)):
        return
    entries = re.findall(r"^(\S[^:\n]*)", section(text, "Parameters"), re.M)
    listed = set(re.findall(r"\w+", " ".join(entries)))
    names = [name for name in inspect.signature(thing).parameters if name != "self"]
    yield from (f"the parameter {name}" for name in names if name not in listed)
    if any(name.endswith("_um") for name in names) and "µm" not in text:
        yield "the unit µm"
    tree = ast.parse(textwrap.dedent(inspect.getsource(thing)))
    for node in ast.walk(tree):
        if isinstance(node, ast.Raise) and isinstance(node.exc, ast.Call):
            error = getattr(node.exc.func, "id", "")
            if error.endswith(("Error", "Cancelled")) and error not in section(text, "Raises"):
                yield f"{error} under Raises"


def test_everything_public_is_documented():
    lacking = {name: sorted(set(gaps(thing))) for name, thing in public().items()}
    assert {name: missing for name, missing in lacking.items() if missing} == {}


@pytest.mark.parametrize("gap", ["the parameter reach_um", "the unit µm", "KeyError under Raises"])
def test_a_gap_is_noticed(gap):
    def sample(reach_um):
        """Goes as far as `reach_um`."""
        raise KeyError(reach_um)

    assert gap in gaps(sample)
