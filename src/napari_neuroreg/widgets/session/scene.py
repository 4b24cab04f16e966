"""The review on the canvas: the two planes, their matches, and the live overlay."""

from collections.abc import Callable, Sequence
from typing import Literal, TypeAlias

import numpy as np
from napari.layers import Image as ImageLayer
from napari.layers import Points
from qtpy.QtCore import QObject, Signal

from ...geometry.transforms import Transform
from ...model import ROLES, Array, Image, Progress, Role
from ...result.views.comparison import View, planes
from ...result.views.stack_slices import on_show
from ...workflows.review.placing import placement
from ..controls.colours import match_colours
from ..controls.factories import SIDE_NAMES
from . import marks
from .depth_controls import Sections
from .layer_manager import LayerManager
from .links import LINKS, Links
from .panels import Panel, below, bounds_of, contrast, placed, side_by_side
from .state import ReviewState

Lines: TypeAlias = Literal["some", "all", "none"]

WARPED = "overlay"
MATCH_LAYERS = {role: f"{SIDE_NAMES[role]} matches" for role in ROLES}
PLANE_LAYERS = tuple(SIDE_NAMES.values())
REVIEW_LAYERS = (*PLANE_LAYERS, WARPED, LINKS, *MATCH_LAYERS.values(), marks.MARKS)

#: A ring's diameter: this share of the usual distance between matches, within these µm.
_RING_SHARE = 0.36
_RING_UM = (4.0, 14.0)
#: More lines than this hide the images, so by default only these many matches have one.
_SOME_LINES = 14
#: The picture that stands in for a list of cells is all white, which would drown the marks on it.
_DIM = 0.35
#: Zoomed to a match or a cell, the canvas shows this much around it.
_CLOSE_UP_UM = 70.0


def draw_plane(
    stage: LayerManager, role: Role, panel: Panel, pixels: Array, dim: bool = False
) -> None:
    properties = {**placed(panel.grid), **contrast(pixels), "opacity": _DIM if dim else 1.0}
    stage.draw(SIDE_NAMES[role], ImageLayer, data=pixels, **properties)


class ReviewScene(QObject):
    """Keeps the layers in step with a `ReviewState`."""

    #: The panels have moved, or show other pixels.
    arranged = Signal()

    def __init__(self, state: ReviewState, stage: LayerManager) -> None:
        super().__init__()
        self.state, self.stage = state, stage
        self.panels: dict[Role, Panel] = {}
        #: The planes on show. The fixed one differs from the review's while a slab is tried out.
        self.images: dict[Role, Image] = {}
        #: How far from the middle of a volume's slab the plane on show lies.
        self.depth_um = 0.0
        self.turned = True
        self.by_confidence = False
        self.lines: Lines = "some"
        #: Whether the white rings follow the current match; the Cells step needs them too.
        self.marks_current = True
        self.view: tuple[View, float] = ("overlay", 0.5)
        self._pixels: dict[Role, Array] = {}
        self._on_show = False
        self._is_turned = False
        self._links = Links(stage)
        self._painter = state.new_worker()
        self.sections = Sections(state)
        self.sections.cut.connect(self._on_cut)
        self.sections.moved.connect(self.draw_matches)
        state.selected.connect(self._follow_current)
        state.replaced.connect(self._on_replaced)
        state.edited.connect(self.draw_matches)
        state.selected.connect(self.draw_matches)
        state.warped.connect(self._on_warped)

    @property
    def comparison_panel(self) -> Panel | None:
        comparison = self.state.comparison
        return None if comparison is None else below(self._pair, comparison.grid)

    @property
    def bounds(self) -> Array:
        """The world bounds of all three panels."""
        third = self.comparison_panel or below(self._pair, self.panels["moving"].grid)
        return bounds_of(*self._pair, third)

    @property
    def caption(self) -> str:
        right = "ex vivo, turned" if self._is_turned else "ex vivo"
        return f"Left: in vivo.   Right: {right}.   Below: overlay."

    @property
    def warp(self) -> Transform | None:
        """The best guess there is of the map from the moving plane to the fixed one."""
        comparison = None if self.sections.slabs else self.state.comparison
        return placement(self.state.registration) if comparison is None else comparison.warp

    def turn_at(self, point: Array) -> Array:
        """(d, d): what becomes of offsets from a moving µm point in the fixed plane or volume."""
        warp, fitted = self.warp, self.state.fitted
        if self.sections.slabs:
            warp = fitted.transform if fitted else self.sections.slabs["fixed"].surface.frame
        turn = np.eye(len(point)) if warp is None else warp.jacobian(point)
        return turn if abs(np.linalg.det(turn)) > 1e-6 else np.eye(len(point))

    def close_up(self, centres: Sequence[Array], show: Callable[[list[Image]], None]) -> None:
        """Call `show`, perhaps twice, with both images around these µm points."""
        if self.sections.slabs:
            self.sections.close_up(centres, show)
        else:
            show([self.images[role] for role in ROLES])

    def shown(self, role: Role) -> Array:
        """Mask of the matches whose end shows on one side: in a stack, those near its section."""
        return self.sections.shows(role, getattr(self.state.matches, role))

    def ends(self, role: Role) -> Array:
        """(n, 2): one end of every match, in the world."""
        points = on_show(self.state.registration, role, getattr(self.state.matches, role))
        return self.panels[role].to_world(points)

    def set_on_show(self, on_show: bool) -> None:
        """Take over the two image layers from the preview, or give them back."""
        self._on_show = on_show
        if on_show:
            self._draw_planes()

    def prepare(self, wanted: bool) -> None:
        """Have the layers of a review made ahead, while the user is still at the first step."""
        wanted = wanted and self.state.review is None
        if wanted:
            self.draw_comparison()
            marks.draw_marks(self.stage)
            for role in ROLES:
                self._draw_ends(role, np.empty((0, 2)), np.empty((0, 4)), _RING_UM[0])
        self.stage.prepare(REVIEW_LAYERS[len(PLANE_LAYERS) :] if wanted else ())

    def present(self, names: Sequence[str], caption: str) -> None:
        """Show these layers over the three panels, all in view."""
        self.set_view("overlay")
        self.stage.show(names, caption)
        self.stage.frame(self.bounds)

    def set_view(self, view: View, position: float = 0.5) -> None:
        if (view, position) != self.view:
            self.view = view, position
            self.draw_comparison()

    def zoom(self, point: Array | None, close: bool = False) -> None:
        """Close in on a world point; or if the view is close already, show everything."""
        shown_um = self.stage.um_per_px * min(self.stage.viewer.canvas.size)
        if point is not None and (close or shown_um > 3 * _CLOSE_UP_UM):
            self.stage.frame(point + np.array([[-_CLOSE_UP_UM], [_CLOSE_UP_UM]]))
        else:
            self.stage.frame(self.bounds)

    def arrange(self) -> None:
        turn = placement(self.state.registration) if self.turned else None
        self._is_turned = turn is not None
        left, right = side_by_side(self.images["moving"].grid, self.images["fixed"].grid, turn)
        self.panels = {"moving": left, "fixed": right}
        self._paint()
        self.draw_matches()
        self.draw_comparison()

    def show_fixed(self, image: Image, depth_um: float) -> None:
        """Show another layer of a volume in place of the slab that was matched."""
        self.images["fixed"], self.depth_um = image, depth_um
        self._paint()

    def draw_matches(self) -> None:
        matches, selection = self.state.matches, self.state.selection
        colours = match_colours(matches, self.by_confidence)
        if len(selection) > 1:
            colours[np.isin(matches.ids, selection)] = 1.0
        shown = [self.shown(role) for role in ROLES]
        apart_um = np.sqrt(self.panels["moving"].grid.size_um.prod() / max(shown[0].sum(), 1))
        size = float(np.clip(round(_RING_SHARE * apart_um), *_RING_UM))
        ends = np.stack([self.ends(role) for role in ROLES], axis=1)
        for side, role in enumerate(ROLES):
            self._draw_ends(role, ends[shown[side], side], colours[shown[side]], size)
        self._draw_lines(ends[shown[0] & shown[1]], colours[shown[0] & shown[1]])
        if self.marks_current:
            self.draw_marks()

    def draw_marks(self) -> None:
        """Ring the current match in each panel."""
        row, lines = self.state.current_row, []
        if row is not None:
            ends = {role: self.ends(role)[row] for role in ROLES}
            lines = marks.joined(*ends.values())
            panel, comparison = self.comparison_panel, self.state.comparison
            if panel is not None and comparison is not None:
                end = self.panels[comparison.frame].to_plane(ends[comparison.frame])
                lines.append(marks.ring(panel.to_world(end)))
        marks.draw_marks(self.stage, lines)

    def draw_comparison(self) -> None:
        comparison, panel = self.state.comparison, self.comparison_panel
        if comparison is None or panel is None:
            blank = np.zeros((2, 2, 3), np.uint8)
            self.stage.draw(WARPED, ImageLayer, data=blank, rgb=True, opacity=0.0)
        else:
            picture = comparison.picture(*self.view)
            self.stage.draw(
                WARPED, ImageLayer, data=picture, rgb=True, opacity=1.0, **placed(panel.grid)
            )

    @property
    def _pair(self) -> tuple[Panel, Panel]:
        return self.panels["moving"], self.panels["fixed"]

    def _on_replaced(self) -> None:
        matched = dict(zip(ROLES, planes(self.state.registration), strict=True))
        self.images = self.sections.restart() or matched
        self.depth_um, self._pixels = 0.0, {}
        self.arrange()

    def _on_cut(self, images: dict[Role, Image]) -> None:
        self.images = images
        self._paint()

    def _follow_current(self) -> None:
        if (row := self.state.current_row) is not None:
            self.sections.pass_through({r: getattr(self.state.matches, r)[row] for r in ROLES})

    def _on_warped(self) -> None:
        self.draw_comparison()
        if self.marks_current:
            self.draw_marks()

    def _paint(self) -> None:
        images, panels = dict(self.images), self.panels

        def paint(_: Progress) -> dict[Role, Array]:
            return {role: panels[role].pixels(images[role]) for role in ROLES}

        self._painter.run(paint, self._on_painted)

    def _on_painted(self, pixels: dict[Role, Array]) -> None:
        self._pixels = pixels
        if self._on_show:
            self._draw_planes()
        self.arranged.emit()

    def _draw_planes(self) -> None:
        for role, pixels in self._pixels.items():
            drawn = (
                self.state.review is not None and getattr(self.state.registration, role).cells_only
            )
            draw_plane(self.stage, role, self.panels[role], pixels, drawn)

    def _draw_ends(self, role: Role, ends: Array, colours: Array, size: float) -> None:
        self.stage.draw(
            MATCH_LAYERS[role],
            Points,
            data=ends,
            size=size,
            face_color="transparent",
            border_width=0.14,
            border_color=colours,
        )

    def _draw_lines(self, ends: Array, colours: Array) -> None:
        rows = np.arange(len(ends) if self.lines != "none" else 0)
        if self.lines == "some" and len(rows) > _SOME_LINES:
            # Evenly down the picture, so that they do not run into each other.
            top, bottom = self.panels["moving"].grid.bounds[:, 0]
            heights = np.linspace(top, bottom, _SOME_LINES + 2)[1:-1]
            rows = np.unique(np.abs(ends[:, 0, :1] - heights).argmin(axis=0))
        colours = colours * (1, 1, 1, 0.55 if len(rows) <= _SOME_LINES else 0.2)
        self._links.draw(ends[rows], colours[rows], self.panels["moving"].grid.size_um.max() / 280)
