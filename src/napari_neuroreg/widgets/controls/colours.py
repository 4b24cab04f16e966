"""Colours that people with any common colour blindness can tell apart (Okabe and Ito's)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from napari.utils.color import ColorArray
from napari.utils.colormaps import AVAILABLE_COLORMAPS

from ...model import Array, Matches, State
from ...model.identities import VERDICTS
from ...result.views.cell_crops import VERDICT_COLOURS
from ...workflows.review.review import confidence

STATE_COLOURS = {
    State.PROPOSED: "#56b4e9",
    State.ACCEPTED: "#f0e442",
    State.PRUNED: "#999999",
    State.REJECTED: "#d55e00",
}
#: What the dock calls each state of a match.
STATE_NAMES = {state: state.value for state in State} | {State.PRUNED: "left out"}
#: A match or a cell that waits for a decision.
TO_CHECK = VERDICT_COLOURS["unsure"]
CELL_COLOURS = {verdict: VERDICT_COLOURS[verdict] for verdict in VERDICTS} | dict.fromkeys(
    ("paired ✓", "absent ✓"), STATE_COLOURS[State.ACCEPTED]
)
#: Arbors take these in turn. None is green, like the imaged plane, or as light as the tissue.
ARBOR_COLOURS = ("#e69f00", "#56b4e9", "#cc79a7", "#f0e442", "#d55e00", "#0072b2")
TRACE_COLOURS = {
    "not yet": STATE_COLOURS[State.PRUNED],
    "traced": STATE_COLOURS[State.PROPOSED],
    "failed": STATE_COLOURS[State.REJECTED],
    "file": STATE_COLOURS[State.ACCEPTED],
}
GRADE_COLOURS = {
    "good": "#56b4e9",
    "partial": "#e69f00",
    "doubtful": "#d55e00",
    "not found": "#d55e00",
}
SELECTED = "#ffffff"
WARNING = "#e69f00"
#: Grey is for all that the program makes no claim about.
UNTRUSTED = "#cccccc99"
#: Where the warp puts a point, and the surface of a plane in a volume.
EXPECTED = "#2fe6a8"
#: The darkest part of viridis would vanish on a dark image.
_VIRIDIS_START = 0.25


def state_colours(states: Array, colours: Mapping[Any, str] = STATE_COLOURS) -> Array:
    """(n, 4) RGBA for states, which are keys of `colours`."""
    palette = np.asarray(ColorArray(list(colours.values())))
    return np.asarray((states[:, None] == np.array(list(map(str, colours)))) @ palette)


def scale_colours(values: Array, start: float = _VIRIDIS_START) -> Array:
    """(n, 4) RGBA for values from 0 (blue) to 1 (yellow)."""
    return np.asarray(AVAILABLE_COLORMAPS["viridis"].map(np.interp(values, (0, 1), (start, 1))))


def match_colours(matches: Matches, by_confidence: bool) -> Array:
    colours = state_colours(matches.state)
    if by_confidence and matches.kept.any():
        colours[matches.kept] = scale_colours(confidence(matches)[matches.kept])
    return colours
