"""Arbors on the canvas: over the two planes, in the volume's sections, and in 3D."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, TypeAlias

import numpy as np
from napari.layers import Image as ImageLayer
from napari.layers import Points, Vectors

from ...model import ROLES, Array, Image, Matches, Progress, Role
from ...tracing.arbor import Arbor
from ...tracing.views import box_around, levels, tissue_around, value_sample
from ...workflows.review.pictures import Picture
from ...workflows.review.preview import field_mesh
from ..canvas.arbor_layers import LINES, palette, vectors
from ..canvas.image_looks import contrast, placed
from ..canvas.marks import MARK_LAYERS, ring
from ..controls.colours import SELECTED
from ..scene.review_scene import ReviewScene, Showing
from ..scene.volume_views import BLOCK, SHEET, draw_block, oblique_view
from .mending_scene import whitened
from .tracings import Entry, TracedVolume, Tracings

View: TypeAlias = Literal["planes", "sections", "3D", "mend", "own"]

FLAT, SOLID, ROOTS = "arbors", "arbors in 3D", "roots"
STARTS, TISSUE, JUNCTIONS = "matched cells", "traced volume", "doubtful junctions"

_WIDTH_PX = 1.8
#: Over a plane, a neurite fades with its distance from it, to this opacity at this many µm.
_FAINTEST, _FADED_UM = 0.35, 40.0
#: Beside the selected arbor, the others are this opaque.
_UNSELECTED = 0.55
_RING_UM, _JUNCTION_UM = 13.0, 8.0


class ArborScene:
    def __init__(self, scene: ReviewScene, tracings: Tracings) -> None:
        self.scene, self.tracings = scene, tracings
        self.state, self.stage = scene.state, scene.stage
        self.view: View = "own"
        self.current: Entry | None = None
        #: The (3,) µm place that 3D shows close up, and a mask of the selected branch's nodes.
        self.place: Array | None = None
        self.branch: Array | None = None
        self.reader = self.state.new_worker()
        #: The volume that the sections show, once it has been opened.
        self.sections: tuple[TracedVolume, Image] | None = None
        #: What the tissue in the 3D view was read for.
        self._block_of: object = None

    def show(self, view: View) -> None:
        self.view, self._block_of = view, None
        self.reader.cancel()
        self.scene.put_away()
        self.stage.marks.clear()
        volume = self.tracings.volume
        if view == "planes":
            caption = "Left: in vivo.   Right: ex vivo.   Click a ringed cell."
            self.scene.present(Showing("overview", extra=(STARTS, FLAT), caption=caption))
        elif view == "own":
            self.stage.show(())
            self.stage.camera.frame_visible()
        elif view == "sections" and self.sections and self.sections[0] is volume:
            self._show_sections()
        elif view == "sections" and volume is not None:
            self.stage.caption("Reading the volume…")
            self.reader.run(partial(_opened, volume), partial(self._on_opened, volume))
        self.draw()

    def draw(self) -> None:
        """Bring the arbors of the present view up to date."""
        if self.view == "planes" and self.scene.picture:
            self._draw_over_planes()
        elif self.view == "sections":
            arbors, colours = self._arbors("fixed")
            self._draw_lines(FLAT, *vectors([a.segments[..., 1:] for a in arbors], colours, 2))
            chosen = self.current and self.current.role == "fixed" and self.current.start
            rings = [ring(point[1:], _JUNCTION_UM / 2) for point in self._doubtful()]
            self.stage.marks.draw("fixed", rings, SELECTED, "doubtful")
            self.stage.marks.draw("fixed", [ring(chosen.point[1:])] if chosen else [])
        elif self.view == "3D":
            self._draw_solid()

    def reveal(self) -> None:
        """Bring the current entry's start into view."""
        if self.current is None or self.current.role != "fixed":
            return
        point = self.current.start.point
        if self.view == "planes" and self.scene.picture:
            self.stage.camera.reveal(self.marks([self.current])[0])
        elif self.view == "sections" and self.stage.layer(TISSUE) is not None:
            self.stage.camera.reveal(point[None, 1:])
            self.stage.viewer.dims.set_point(self.stage.viewer.dims.ndim - 3, point[0])

    def marks(self, entries: Sequence[Entry]) -> Array:
        """(n, 2, 2): where each start shows in the two planes; NaN in vivo unless it is a cell."""
        identities, ends = self.tracings.identities, []
        fixed = np.reshape([entry.start.point for entry in entries], (-1, 3))
        moving = np.full((len(entries), self.state.registration.moving.grid.ndim), np.nan)
        for row, entry in enumerate(entries):
            if identities is not None and entry.is_cell:
                moving[row] = identities.moving.centres[identities.moving.rows[entry.start.id]]
        for role, points in zip(ROLES, (moving, fixed), strict=True):
            world = self._to_world(role, points)
            world[~self._picture.planes.shows(role, Matches.proposed(moving, fixed))] = np.nan
            ends.append(world)
        return np.stack(ends, axis=1)

    def over_plane(self, arbor: Arbor) -> tuple[Array, Array]:
        """An in-vivo arbor's (m, 2, 2) segments in that plane's µm, and how opaque each is."""
        segments = arbor.segments
        away_um = np.abs(segments[:, 1, 0] - (self._picture.planes.depth.moving_um or 0.0))
        if self.state.registration.fixed.grid.ndim == 2:
            away_um[:] = 0
        return segments[..., 1:], np.interp(away_um, (0, _FADED_UM), (1, _FAINTEST))

    def colour(self, entry: Entry) -> Array:
        return np.asarray(palette(len(self.tracings.entries))[self.tracings.entries.index(entry)])

    def _doubtful(self) -> Array:
        """(n, 3) fixed µm: the junctions of the selected arbor that a person should check."""
        arbor = self.tracings.in_frame(self.current, "fixed") if self.current else None
        return np.empty((0, 3)) if arbor is None else np.asarray(arbor.points[list(arbor.doubtful)])

    def _arbors(self, role: Role) -> tuple[list[Arbor], Array]:
        """The arbors in one side's µm, the current one last, and a colour for each."""
        entries, colours = self.tracings.entries, palette(len(self.tracings.entries))
        arbors = [self.tracings.in_frame(entry, role) for entry in entries]
        rows = [row for row, arbor in enumerate(arbors) if arbor is not None]
        rows.sort(key=lambda row: entries[row] is self.current)
        if rows and entries[rows[-1]] is self.current:
            colours[rows[:-1], 3] = _UNSELECTED
        return list(filter(None, (arbors[row] for row in rows))), colours[rows]

    @property
    def _picture(self) -> Picture:
        assert self.scene.picture is not None
        return self.scene.picture

    def _to_world(self, role: Role, points: Array) -> Array:
        ndim = getattr(self.state.registration, role).grid.ndim
        return self._picture.to_world(role, points[..., -ndim:])

    def _draw_lines(self, name: str, rows: Array, colours: Array) -> None:
        self.stage.draw(name, Vectors, data=rows, edge_color=colours, **LINES)
        self.stage.keep_width(name, _WIDTH_PX)

    def _draw_over_planes(self) -> None:
        parts = []
        for role, panel in self._picture.panels.items():
            arbors, colours = self._arbors(role)
            lines = [self._to_world(role, arbor.segments) for arbor in arbors]
            rows, colours = vectors(lines, colours, 2)
            if role == "moving" and arbors:
                colours[:, 3] *= np.concatenate([self.over_plane(arbor)[1] for arbor in arbors])
            inside = panel.grid.contains(rows[:, 0]) & panel.grid.contains(rows.sum(axis=1))
            parts.append((rows[inside], colours[inside]))
        self._draw_lines(FLAT, *map(np.concatenate, zip(*parts, strict=True)))
        starts = [entry for entry in self.tracings.entries if entry.files is None]
        ends = self.marks(starts)
        self.stage.draw(
            STARTS,
            Points,
            data=ends[np.isfinite(ends).all(axis=2)],
            size=_RING_UM,
            face_color="transparent",
            border_width=0.07,
            border_color="#56b4e9",
        )
        chosen = ends[[entry is self.current for entry in starts]].reshape(-1, 2)
        self.stage.marks.draw("fixed", [ring(end) for end in chosen if np.isfinite(end).all()])

    def _on_opened(self, volume: TracedVolume, found: tuple[Image, Array]) -> None:
        image, sample = found
        self.sections, data = (volume, image), levels(image)
        self.stage.forget(TISSUE)
        self.stage.draw(
            TISSUE,
            ImageLayer,
            data=data if len(data) > 1 else data[0],
            multiscale=len(data) > 1,
            rgb=False,
            **placed(image.grid),
            **contrast(sample),
        )
        self._show_sections()

    def _show_sections(self) -> None:
        assert self.sections is not None
        bounds, current = self.sections[1].grid.bounds, self.current
        depth = current.start.point[0] if current and current.role == "fixed" else None
        caption = "Click a cell body or a neurite, then press Trace. The slider moves in depth."
        self.stage.marks.flush()
        self.stage.show((TISSUE, FLAT, MARK_LAYERS["fixed"]), caption)
        self.stage.camera.frame(
            bounds[:, 1:], depth=bounds[:, 0].mean() if depth is None else depth
        )

    def _draw_solid(self) -> None:
        arbors, colours = self._arbors("fixed")
        rows, own_colours = vectors([arbor.segments for arbor in arbors], colours, 3)
        own_colours, junctions = whitened(own_colours, arbors, self.branch), self._doubtful()
        if self.place is not None:
            low, high = box_around(junctions := self.place[None])
            inside = ((low <= rows[:, 0]) & (rows[:, 0] <= high)).all(axis=1)
            rows, own_colours = rows[inside], own_colours[inside]
        self._draw_lines(SOLID, rows, own_colours)
        self.stage.draw(
            ROOTS,
            Points,
            data=np.concatenate([np.empty((0, 3)), *(a.points[a.roots] for a in arbors)]),
            size=np.concatenate([np.empty(0), *(2 * a.radii[a.roots] for a in arbors)]).clip(1),
            face_color=np.repeat(colours, [len(arbor.roots) for arbor in arbors], axis=0),
            border_width=0.0,
            shading="spherical",
            blending=LINES["blending"],
        )
        looks = {
            "face_color": "transparent",
            "border_color": SELECTED,
            "blending": LINES["blending"],
        }
        self.stage.draw(JUNCTIONS, Points, data=junctions, size=_JUNCTION_UM, **looks)
        own = self.current and self.tracings.in_frame(self.current, "fixed")
        volume, arbors = self.tracings.volume, [own] if own else arbors
        wanted = volume, arbors if self.place is None else self.place.tolist()
        if wanted != self._block_of and volume is not None:
            self._block_of = wanted
            points = np.concatenate([np.empty((0, 3)), *(arbor.points for arbor in arbors)])
            self._read_block(volume, points if self.place is None else self.place[None])

    def _read_block(self, volume: TracedVolume, points: Array) -> None:
        registration = replace(self.state.registration) if self.tracings.linked else None
        slab = None if registration is None else registration.slab
        fitted = self.state.fitted or registration
        # Close up, the imaged plane would hide the junction.
        sheet = bool(slab) and self.place is None

        def read(progress: Progress) -> tuple[Image, tuple[Array, ...] | None]:
            block = tissue_around(volume.image(progress), points, progress)
            return block, field_mesh(fitted) if fitted and sheet else None

        def done(found: tuple[Image, tuple[Array, ...] | None]) -> None:
            draw_block(self.stage, *found)
            names = (
                BLOCK,
                *[SHEET] * sheet,
                SOLID,
                ROOTS,
                *[JUNCTIONS] * bool(len(self._doubtful())),
            )
            caption = f"{'Green: the two-photon image. ' * sheet}Drag to turn."
            # Someone who has turned the view keeps it from one arbor to the next.
            view = None if self.stage.viewer.dims.ndisplay == 3 else oblique_view(slab)
            self.stage.show(names, caption, ndisplay=3)
            self.stage.camera.frame(found[0].grid.bounds, view)

        self.stage.caption("Reading the volume…")
        self.reader.run(read, done)


def _opened(volume: TracedVolume, progress: Progress) -> tuple[Image, Array]:
    image = volume.image(progress)
    return image, value_sample(image, progress)
