"""The enlarged pictures of a match or a cell: each side, each channel, and from the side."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ...geometry.transforms import sample
from ...inputs.cell_drawing import radii_or_usual
from ...model import ROLES, Array, Cells, Image, InputError, Progress, Role, Side
from ...result.core.kinds import PlaneInVolume, StackInVolume
from ...result.registration import Registration
from .channels import Channels
from .focus import Focus, Frame

#: A cut is a square of this many samples, and this many times as wide as what must be shown.
CUT_PX, OVERSIZE = 112, 1.5
#: What a cut shows at first, which is a soma and its neighbours, and the least and the most.
SPAN_UM, SPAN_RANGE_UM = 48.0, (20.0, 240.0)
#: The local axes that run down and across, from above and from two sides.
ABOVE = 1, 2
SIDE_VIEWS = {"xz": (0, 2), "yz": (0, 1)}
#: A volume is averaged over this many layers at most.
_LAYERS = 5
#: The rim of a soma, and what is left free beyond it.
_MARGIN_UM = 10.0


@dataclass(frozen=True, eq=False)
class Cut:
    """A square through the local frame. With both sides, it is their overlay."""

    roles: tuple[Role, ...]
    view: tuple[int, int]
    #: (3,) its middle, in local µm.
    centre: Array
    span_um: float
    #: (CUT_PX, CUT_PX) values by side and channel. The matched channel's name is empty.
    values: dict[tuple[Role, str], Array] = field(default_factory=dict)

    @property
    def normal(self) -> int:
        return 3 - sum(self.view)

    @property
    def pixel_um(self) -> float:
        return OVERSIZE * self.span_um / CUT_PX

    def points(self, thickness_um: float = 0.0) -> Array:
        """(layers, CUT_PX, CUT_PX, 3) local points, in layers that fill a thickness."""
        count = int(np.clip(thickness_um // 2, 1, _LAYERS))
        depths = thickness_um * ((np.arange(count) + 0.5) / count - 0.5)
        steps = (np.arange(CUT_PX) - (CUT_PX - 1) / 2) * self.pixel_um
        offsets = np.stack(np.meshgrid(depths, steps, steps, indexing="ij"), axis=-1)
        return np.asarray(self.centre + offsets @ np.eye(3)[[self.normal, *self.view]])


@dataclass(frozen=True, eq=False)
class Cuts:
    focus: Focus
    frame: Frame
    #: In vivo, ex vivo and both from above, and then those from the side.
    cuts: list[Cut]


def cut_around(
    registration: Registration,
    channels: Channels,
    focus: Focus,
    span_um: float,
    thickness_um: float,
    progress: Progress,
) -> Cuts:
    """Each side is centred on its own spot, and the overlay keeps the two as far apart as they are.

    A volume is averaged over `thickness_um`. Where its file has gone, what was matched is shown.
    """
    frame, kind = Frame.around(registration, focus), registration.kind
    partner = frame.to_local("fixed", focus.centre)
    holding_both = float(np.clip(np.abs(partner).max() + 2 * _MARGIN_UM, span_um, SPAN_RANGE_UM[1]))
    # The overlay from above stays at the moving depth, or a partner below would seem to coincide.
    cuts = [
        Cut(("moving",), ABOVE, np.zeros(3), span_um),
        Cut(("fixed",), ABOVE, partner, span_um),
        Cut(ROLES, ABOVE, partner * (0, 0.5, 0.5), holding_both),
    ]
    views = SIDE_VIEWS.values()
    if isinstance(kind, PlaneInVolume):
        cuts += [Cut(("fixed",), view, partner * (0.5, 1, 1), holding_both) for view in views]
    elif isinstance(kind, StackInVolume):
        cuts += [replace(cut, view=view, values={}) for cut in cuts[:2] for view in views]
        cuts += [Cut(ROLES, v, partner * np.isin(range(3), v) / 2, holding_both) for v in views]
    for role in ROLES:
        side: Side = getattr(registration, role)
        own = [cut for cut in cuts if role in cut.roles]
        if side.cells_only and side.cells is not None and side.grid.ndim == 3:
            for cut in own:
                cut.values[role, ""] = _balls(side.cells, frame, role, cut)
            continue
        thickness = thickness_um * (side.grid.ndim == 3)
        points = frame.to_side(role, np.stack([cut.points(thickness) for cut in own]))
        image = _matched(side, role, channels)
        if image.ndim < points.shape[-1]:
            # The slab that was matched can only be seen from above.
            own, points = own[:2], registration.flatten(points[:2, :1])
        # All cuts are sampled in one call, so that a file is read once.
        for cut, values in zip(own, sample(image, points).mean(axis=1), strict=True):
            cut.values[role, ""] = values
        for name, other in channels.read(role, progress)[1].items():
            progress.check()
            at = frame.to_side(role, own[0].points(thickness))
            own[0].values[role, name] = sample(other, at).mean(axis=0)
    return Cuts(focus, frame, [cut for cut in cuts if cut.values])


def _matched(side: Side, role: Role, channels: Channels) -> Image:
    with suppress(InputError):
        if side.grid.ndim == 3:
            return channels.volume(role)
    return side.matched


def _balls(cells: Cells, frame: Frame, role: Role, cut: Cut) -> Array:
    """A cut through cells that have no image, each as a ball, from 0 to 255 as on the canvas."""
    offsets, radii = frame.to_local(role, cells.centres) - cut.centre, radii_or_usual(cells)
    near = np.abs(offsets[:, cut.normal]) < radii
    near &= np.abs(offsets).max(axis=1) < OVERSIZE * cut.span_um / 2 + radii
    steps = (np.arange(CUT_PX, dtype=np.float32) - (CUT_PX - 1) / 2) * cut.pixel_um
    values = np.zeros((CUT_PX, CUT_PX), np.float32)
    for offset, radius in zip(offsets[near], radii[near], strict=True):
        down, across = ((steps - offset[axis]) ** 2 for axis in cut.view)
        distance = np.sqrt(down[:, None] + across + offset[cut.normal] ** 2)
        np.maximum(values, ((radius - distance) / cut.pixel_um).clip(0, 1), out=values)
    return 255 * values
