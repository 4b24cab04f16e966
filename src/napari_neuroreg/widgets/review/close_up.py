"""The selected match or cell, enlarged in the dock."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from ...model import ROLES, Array, Image, InputError, Progress, Role
from ...result.core.kinds import PlaneInVolume, StackInVolume
from ...result.views.planes import local_turn, turn_in_volume
from ...workflows.review.channels import Channels
from ...workflows.review.preview import surroundings
from ..controls.crops import Crops
from ..scene.review_scene import ReviewScene


class CloseUp(Crops):
    """Where a side is a volume, it is also seen from the side."""

    def __init__(self, scene: ReviewScene, tip: str) -> None:
        super().__init__(tip)
        self._scene, self._reader = scene, scene.state.new_worker()
        scene.state.replaced.connect(self._on_replaced)

    def show_points(
        self,
        points: dict[Role, Array],
        expected: Array | None = None,
        outlines: Sequence[tuple[int, Array, str]] = (),
    ) -> None:
        """`points` are µm points of the two sides; the rest is as for `show_pair`."""
        picture, channels = self._scene.picture, self._scene.channels
        if picture is None or channels is None:
            return
        registration = picture.registration
        turn, kind = local_turn(registration, points["moving"]), registration.kind
        if isinstance(kind, StackInVolume):
            centres = [points[role] for role in ROLES]
            show = partial(self.show_pair, centres=centres, turn=turn, expected=expected)
            # As they were matched, and then as their files hold them.
            show([registration.moving.matched, registration.fixed.matched])
            self._reader.run(partial(_around, channels, points), lambda raw: raw and show(raw))
            return
        centres = [picture.planes.flatten(role, points[role]) for role in ROLES]
        self.show_pair([picture.images[role] for role in ROLES], centres, turn, expected, outlines)
        if isinstance(kind, PlaneInVolume):
            show = partial(self.show_sections, points["fixed"], turn_in_volume(kind.slab, turn))
            read = partial(_around, channels, {"fixed": points["fixed"]})
            self._reader.run(read, lambda raw: raw and show(raw[0]))

    def clear(self) -> None:
        self._reader.cancel()
        super().clear()

    def _on_replaced(self) -> None:
        self.clear()
        self.set_rows(self._scene.state.registration.kind.views)


def _around(channels: Channels, points: dict[Role, Array], progress: Progress) -> list[Image]:
    """Nothing where a volume's file has gone."""
    with suppress(InputError):
        return [surroundings(channels.volume(r), at, progress) for r, at in points.items()]
    return []
