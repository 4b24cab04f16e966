"""What lies around a match or a cell in three dimensions, for the 3D view."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...geometry.transforms import sample
from ...inputs.cell_drawing import radii_or_usual
from ...model import Array, Grid, Image, InputError, Role
from ...result.registration import Registration
from .channels import Channels
from .focus import Focus, Frame

#: The neighbourhood reaches to at least so many moving cells or matches, within these limits.
_NEIGHBOURS, _REACH_UM = 14, (30.0, 90.0)
#: The voxels along each side of its image.
_VOXELS = 64
#: The size at which the end of a match is drawn.
_END_UM = 2.5


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """Positions are in the local µm of the focus's `Frame`, so the warp has been applied."""

    focus: Focus
    frame: Frame
    reach_um: float
    #: For each side, the (n, 3) centres and the (n,) radii of the other cells, or ends of matches.
    centres: dict[Role, Array]
    radii: dict[Role, Array]
    #: (m, 3) the fixed cells that are the partner of none of those.
    unpaired: Array
    #: (k, 2, 3): the moving and the fixed end of each of the other pairs.
    pairs: Array
    #: The fixed side's voxels, if it has any.
    image: Image | None


def neighbourhood(registration: Registration, channels: Channels, focus: Focus) -> Neighbourhood:
    """The cells around a cell, or the kept matches around a match. The fixed side is a volume."""
    frame, cells = Frame.around(registration, focus), focus.identities
    if cells is not None:
        source, placed, fixed = cells.moving.centres, cells.placed, cells.fixed.centres
        radii = radii_or_usual(cells.moving), radii_or_usual(cells.fixed)
        partner = cells.partner
    else:
        kept = registration.matches[registration.matches.kept]
        source, fixed, partner = kept.moving, kept.fixed, np.arange(len(kept))
        placed = registration.transform(source) if registration.fitted else fixed
        radii = (np.full(len(kept), _END_UM),) * 2
    own, other = frame.to_local("fixed", placed), frame.to_local("fixed", fixed)
    away, offered = np.abs(own).max(axis=1), [spot.point for spot in focus.candidates]
    reach_um = float(np.clip(np.sort(away)[:_NEIGHBOURS].max(initial=0), *_REACH_UM))
    rows = np.flatnonzero((away <= reach_um) & (source != focus.own.point).any(axis=1))
    paired = rows[partner[rows] >= 0]
    shown = np.abs(other).max(axis=1) <= reach_um
    shown[partner[paired]] = True
    for point in offered:
        shown &= (fixed != point).any(axis=1)
    taken = np.isin(np.arange(len(fixed)), partner[paired])
    return Neighbourhood(
        focus,
        frame,
        reach_um,
        {"moving": own[rows], "fixed": other[shown & taken]},
        {"moving": radii[0][rows], "fixed": radii[1][shown & taken]},
        other[shown & ~taken],
        np.stack([own[paired], other[partner[paired]]], axis=1),
        None if registration.fixed.cells_only else _voxels(channels, frame, reach_um),
    )


def _voxels(channels: Channels, frame: Frame, reach_um: float) -> Image | None:
    step_um = 2 * reach_um / (_VOXELS - 1)
    grid = Grid((_VOXELS,) * 3, (step_um,) * 3, (-reach_um,) * 3)
    with suppress(InputError):
        values = sample(channels.volume("fixed"), frame.to_side("fixed", grid.points()))
        return Image(values, grid.spacing, grid.origin)
    return None


def field_in_volume(registration: Registration) -> tuple[Array, Array]:
    """Where a moving stack lies in fixed µm: its (n, 2, 3) edges, and the kept matches' ends."""
    low, high = registration.moving.field.bounds
    corners = np.array(list(np.ndindex(2, 2, 2)))
    first, second = np.nonzero((corners[None] - corners[:, None]).sum(axis=2) == 1)
    along = np.abs(corners[second] - corners[first]).sum(axis=1) == 1
    edges = low + (high - low) * np.stack([corners[first[along]], corners[second[along]]], axis=1)
    ends = registration.matches.fixed[registration.matches.kept]
    if registration.fitted:
        return registration.transform(edges), ends
    pose = registration.pose
    return edges if pose is None else edges @ pose.linear.T + pose.shift, ends
