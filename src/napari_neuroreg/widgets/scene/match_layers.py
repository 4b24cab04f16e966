"""The matches as rings on both images, and as lines between them."""

import numpy as np
from napari.layers import Points

from ...model import ROLES, Array, Role, State
from ...workflows.review.pictures import Picture, thinned
from ...workflows.review.review import confidence
from ..canvas.layer_manager import LayerManager
from ..canvas.links import Links
from ..controls.colours import TO_CHECK, match_colours, state_colours
from ..controls.factories import SIDE_NAMES
from ..state import ReviewState

MATCH_LAYERS = {role: f"{SIDE_NAMES[role]} matches" for role in ROLES}

#: Rings are about this far apart on screen, until that is so few µm that all can show.
_APART_PX, _ALL_UM = 64, 22.0
#: A ring's diameter, and its limits on screen.
_RING_UM, _RING_PX = 8.0, (11, 18)
#: More lines than this hide the images, so by default only these many matches have one.
_SOME_LINES = 14
_LINE_PX = 1.8


class MatchLayers:
    def __init__(self, state: ReviewState, stage: LayerManager) -> None:
        self._state, self._stage, self._links = state, stage, Links(stage)
        self.by_confidence = False
        #: "some", "all" or "none".
        self.lines = "some"
        self.with_pruned = False
        #: For each side, every match's end in the world, and a mask of those that are drawn.
        self.ends: dict[Role, Array] = {role: np.empty((0, 2)) for role in ROLES}
        self.shown: dict[Role, Array] = {role: np.empty(0, bool) for role in ROLES}
        self._near = dict(self.shown)
        self._placed: tuple[object, ...] = ()
        stage.lasting |= set(MATCH_LAYERS.values())
        self._draw_rings(np.empty((0, 4)))

    @property
    def listed(self) -> Array:
        """Mask of the matches that are offered: not those that were pruned, unless asked for."""
        matches = self._state.matches
        chosen = np.isin(matches.ids, self._state.selection)
        return np.asarray(self.with_pruned | (matches.state != State.PRUNED.value) | chosen)

    def draw(self, picture: Picture) -> None:
        state, matches = self._state, self._state.matches
        self._place(picture)
        queued = np.isin(matches.ids, state.queue)
        chosen = np.isin(matches.ids, state.selection)
        colours = match_colours(matches, self.by_confidence)
        colours[queued] = state_colours(np.array(["queued"]), {"queued": TO_CHECK})
        if len(state.selection) > 1:
            colours[chosen] = 1.0
        listed = self.listed
        sparse = np.zeros(len(matches), bool)
        rows = np.flatnonzero(listed & self._near["moving"])
        # In steps, so that the same rings stay through a small change of zoom.
        apart_um = 2 ** (np.round(2 * np.log2(_APART_PX * self._stage.camera.um_per_px)) / 2)
        priority = confidence(matches) + matches.decided
        sparse[rows] = thinned(self.ends["moving"][rows], priority[rows], apart_um)
        wanted = listed & (sparse | queued | chosen | matches.manual | (apart_um <= _ALL_UM + 1))
        self.shown = {role: wanted & self._near[role] for role in ROLES}
        self._draw_rings(colours)
        if picture.layout == "overview":
            self._draw_lines(picture, listed, colours)

    def _place(self, picture: Picture) -> None:
        matches = self._state.matches
        placed = picture, matches.moving, matches.fixed
        if len(self._placed) == 0 or any(
            a is not b for a, b in zip(placed, self._placed, strict=True)
        ):
            self._placed = placed
            for role in ROLES:
                self.ends[role] = picture.to_world(role, getattr(matches, role))
                self._near[role] = picture.planes.shows(role, matches)

    def _draw_rings(self, colours: Array) -> None:
        for role, shown in self.shown.items():
            self._stage.draw(
                MATCH_LAYERS[role],
                Points,
                data=self.ends[role][shown],
                size=float(np.clip(_RING_UM, *np.multiply(_RING_PX, self._stage.camera.um_per_px))),
                face_color="transparent",
                border_width=0.11,
                border_color=colours[shown],
            )

    def _draw_lines(self, picture: Picture, listed: Array, colours: Array) -> None:
        masks = self._near if self.lines == "all" else self.shown
        rows = np.flatnonzero(listed & masks["moving"] & masks["fixed"] & (self.lines != "none"))
        ends = np.stack([self.ends[role] for role in ROLES], axis=1)
        if self.lines == "some" and len(rows) > _SOME_LINES:
            # Evenly down the picture, so that they do not run into each other.
            top, bottom = picture.panels["moving"].grid.bounds[:, 0]
            heights = np.linspace(top, bottom, _SOME_LINES + 2)[1:-1]
            rows = rows[np.unique(np.abs(ends[rows, 0, :1] - heights).argmin(axis=0))]
        colours = colours[rows] * (1, 1, 1, 0.9 if len(rows) <= _SOME_LINES else 0.3)
        self._links.draw(ends[rows], colours, _LINE_PX * self._stage.camera.um_per_px)
