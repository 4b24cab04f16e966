"""For two volumes in review: the sections that the panels show, and the sliders that move them."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from magicgui.widgets import Container
from numpy.typing import ArrayLike
from qtpy.QtCore import QObject, Signal

from ...geometry.slab import Slab
from ...model import ROLES, Array, Image, InputError, Progress, Role
from ...result.registration import Registration
from ...result.views.stack_slices import (
    THICKNESS_UM,
    depth_of,
    depth_range,
    frame_of,
    section,
)
from ...workflows.review.preview import surroundings
from ..controls.factories import SIDE_NAMES, form, slider
from .state import ReviewState


class Sections(QObject):
    """Holds no `slabs` unless the moving side is a stack."""

    #: `slabs` are others now. A little later `cut` brings their images, by role.
    moved = Signal()
    cut = Signal(object)

    def __init__(self, state: ReviewState) -> None:
        super().__init__()
        self.state = state
        self.slabs: dict[Role, Slab] = {}
        self._cutter, self._reader = state.new_worker(), state.new_worker()
        #: The volumes at full resolution, once their files have been opened again.
        self._raw: dict[Role, Image] = {}

    def restart(self) -> dict[Role, Image]:
        """Take up the present review, and give its middle sections; nothing for a plane."""
        registration, self._raw = self.state.registration, {}
        self._cutter.cancel()
        self._reader.cancel()
        self.slabs = {r: section(registration, r) for r in ROLES if registration.is_stack}
        return _images(registration, self.slabs, Progress())

    def go_to(self, depths_um: dict[Role, float]) -> None:
        """Show either side, or both, at another depth."""
        if all(abs(depth - depth_of(self.slabs[r])) < 1e-6 for r, depth in depths_um.items()):
            return
        registration = self.state.registration
        self.slabs = self.slabs | {r: section(registration, r, d) for r, d in depths_um.items()}
        self._cutter.run(partial(_images, registration, self.slabs), self.cut.emit)
        self.state.set_depth(depth_of(self.slabs["moving"]))
        self.moved.emit()

    def pass_through(self, points: dict[Role, Array]) -> None:
        """Show the sections that hold these µm points."""
        if self.slabs:
            self.go_to({role: float(self._depths(role, at)) for role, at in points.items()})

    def shows(self, role: Role, points: Array) -> Array:
        """Mask of the (n, d) µm points that are near enough to one side's section to be seen."""
        if not self.slabs:
            return np.ones(len(points), bool)
        off_um = np.abs(self._depths(role, points) - depth_of(self.slabs[role]))
        return np.asarray(off_um <= THICKNESS_UM)

    def lifted(self, role: Role, point: ArrayLike) -> Array:
        """A µm position in a panel's plane, with its depth if the side is a stack."""
        return self.slabs[role].surface.lift(point) if self.slabs else np.asarray(point, float)

    def close_up(self, centres: Sequence[Array], show: Callable[[list[Image]], None]) -> None:
        """Call `show` with the two volumes: as they were matched, and then as their files hold."""
        registration = self.state.registration
        show([registration.moving.matched, registration.fixed.matched])
        self._reader.run(partial(_around, registration, self._raw, centres), show)

    def _depths(self, role: Role, points: Array) -> Array:
        return frame_of(self.state.registration, role).inverse(points)[..., 0]


class DepthSliders:
    """Hidden unless the moving side is a stack. `widget` goes on a page."""

    def __init__(self, sections: Sections) -> None:
        self.sections = sections
        tips = {
            "moving": "The in-vivo section on show. The ex-vivo one moves with it.",
            "fixed": "The ex-vivo section alone, where the tissue has bent out of the plane.",
        }
        self.sliders = Container(
            widgets=[slider(r, f"Depth {SIDE_NAMES[r]}", 0, 0, tips[r]) for r in ROLES]
        )
        self.widget = form(self.sliders)
        self.widget.hide()
        for role in ROLES:
            self.sliders[role].changed.connect(partial(self._on_slider, role))
        sections.state.replaced.connect(self._show)
        sections.moved.connect(self._show)

    def _on_slider(self, role: Role, depth_um: int) -> None:
        slabs = self.sections.slabs
        step_um = depth_um - depth_of(slabs[role])
        together = role == "moving" and self.sections.state.registration.pose is not None
        self.sections.go_to(
            {r: depth_of(slabs[r]) + step_um for r in ROLES if together or r == role}
        )

    def _show(self) -> None:
        self.widget.setVisible(bool(self.sections.slabs))
        for role, slab in self.sections.slabs.items():
            control = self.sliders[role]
            low, high = depth_range(self.sections.state.registration, role)
            with control.changed.blocked():
                control.range = round(low), round(high)
                control.value = round(float(np.clip(depth_of(slab), low, high)))


def _images(
    registration: Registration, slabs: dict[Role, Slab], progress: Progress
) -> dict[Role, Image]:
    return {
        r: slab.project(getattr(registration, r).matched, progress) for r, slab in slabs.items()
    }


def _around(
    registration: Registration, raw: dict[Role, Image], centres: Sequence[Array], progress: Progress
) -> list[Image]:
    from ...result.files.storage import reopen_volume

    if not raw:
        # Where the files have moved, the matched volumes still serve.
        with suppress(InputError):
            registration = reopen_volume(registration)
        raw.update({role: getattr(registration, role).searched for role in ROLES})
    return [surroundings(raw[r], at, progress) for r, at in zip(ROLES, centres, strict=True)]
