"""The match or cell that a person is deciding on, and the coordinates in which it is shown."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ...inputs.cell_drawing import radii_or_usual
from ...model import Array, Cells, Role
from ...model.identities import Identities
from ...result.core.kinds import PlaneInVolume
from ...result.registration import Registration
from ...result.views.planes import local_turn

#: A candidate that is less probable than this is not offered, and no more than so many are.
_OFFERED, _MOST_CANDIDATES = 0.01, 3
#: A button has room for this much of an id, and long ids differ at their ends.
_ID_LETTERS = 10


@dataclass(frozen=True, eq=False)
class Spot:
    """A cell or the end of a match, at a µm point of its side."""

    point: Array
    name: str = ""
    #: It is 0 for the end of a match.
    radius_um: float = 0.0
    #: (k, 2) in µm, for a cell in a plane that has one.
    outline: Array | None = None

    @classmethod
    def of_cell(cls, cells: Cells, row: int) -> "Spot":
        outlines = cells.outlines[cells.owners == row] if cells.ndim == 2 else ()
        radius_um = float(radii_or_usual(cells)[row])
        return cls(cells.centres[row], cells.ids[row], radius_um, next(iter(outlines), None))


@dataclass(frozen=True, eq=False)
class Focus:
    kind: Literal["match", "cell"]
    own: Spot
    #: The fixed µm point where the warp puts it. For a match, that is by the other matches.
    expected: Array
    #: The match's fixed end, or the cell's possible partners with the most probable first.
    candidates: tuple[Spot, ...] = ()
    #: Whether the first candidate is what is being judged, and not just a remote possibility.
    on_candidate: bool = False
    #: For a cell, the table that it is in.
    identities: Identities | None = None

    @classmethod
    def of_match(cls, registration: Registration, row: int, expected: Array | None) -> "Focus":
        """`expected` is a point of the matched fixed image, or None while there is no warp."""
        matches = registration.matches
        own, other = Spot(matches.moving[row], str(matches.ids[row])), Spot(matches.fixed[row])
        point = other.point if expected is None else registration.lift(expected)
        return cls("match", own, point, (other,), True)

    @classmethod
    def of_cell(cls, identities: Identities, row: int) -> "Focus":
        spots = tuple(Spot.of_cell(identities.fixed, r) for r, _ in candidates(identities, row))
        judged = bool(spots) and identities.verdict[row] != "absent"
        own = Spot.of_cell(identities.moving, row)
        return cls("cell", own, identities.placed[row], spots, judged, identities)

    @property
    def name(self) -> str:
        return f"{self.kind.capitalize()} {short_id(self.own.name)}"

    @property
    def centre(self) -> Array:
        """The fixed µm point to look at."""
        return self.candidates[0].point if self.on_candidate else self.expected

    @property
    def handle(self) -> Array:
        """The fixed µm point that a drag in depth moves."""
        return self.centre if self.kind == "match" else self.expected


def candidates(identities: Identities, row: int) -> list[tuple[int, float]]:
    """The fixed rows that a moving cell may be, each with its probability, the likeliest first."""
    if identities.decided[row]:
        return [(int(identities.partner[row]), 1.0)] * bool(identities.paired[row])
    chances = identities.chances[row]
    best = [k for k in np.argsort(-chances)[:_MOST_CANDIDATES] if chances[k] >= _OFFERED]
    weighed = identities.weighed(identities.chances.T)[:, row]
    return [(int(identities.candidates[row, k]), float(weighed[k])) for k in best]


def short_id(name: str) -> str:
    return name if len(name) <= _ID_LETTERS else f"…{name[1 - _ID_LETTERS :]}"


def describe_cell(identities: Identities, row: int) -> str:
    """A sentence with every likely answer for a moving cell, the most probable first."""
    name, offered = short_id(identities.moving.ids[row]), candidates(identities, row)
    if identities.decided[row]:
        partner = identities.fixed_ids[row]
        answer = "has no partner" if partner is None else f"is ex-vivo cell {short_id(partner)}"
        return f"Cell {name} {answer}, as you decided."
    if identities.verdict[row] == "unknown":
        return f"Cell {name} lies outside the trusted or the imaged part, so nothing is claimed."
    unlisted = identities.unlisted_probability
    alone = 1 - identities.chances.sum(axis=1) - unlisted
    answers = [
        (chance, f"is ex-vivo cell {short_id(identities.fixed.ids[r])}") for r, chance in offered
    ]
    answers += [
        (identities.weighed(alone)[row], "has no partner"),
        (identities.weighed(unlisted)[row], "has a partner that is not outlined"),
    ]
    parts = [f"{text} ({p:.0%})" for p, text in sorted(answers, reverse=True) if p >= _OFFERED]
    return f"Cell {name} {', or '.join(parts[:_MOST_CANDIDATES])}."


@dataclass(frozen=True, eq=False)
class Frame:
    """Local (depth, y, x) µm around a focus, in which both sides lie as the moving one does.

    The origin is the moving point, and on the fixed side the place where the warp puts it. So the
    distance between two local points is the true one. A plane has no depth.
    """

    origins: dict[Role, Array]
    #: For each side, the (d, 3) matrix from local offsets to its own.
    axes: dict[Role, Array]

    @classmethod
    def around(cls, registration: Registration, focus: Focus) -> "Frame":
        point, kind = focus.own.point, registration.kind
        own = np.eye(3)[-len(point) :]
        other = local_turn(registration, point) @ own
        if isinstance(kind, PlaneInVolume):
            surface = kind.slab.surface
            slopes = surface.jacobian(np.r_[0, surface.flatten(focus.expected)])
            other = slopes @ np.vstack([(1, 0, 0), other])
        return cls({"moving": point, "fixed": focus.expected}, {"moving": own, "fixed": other})

    def to_side(self, role: Role, local: ArrayLike) -> Array:
        return np.asarray(self.origins[role] + np.asarray(local) @ self.axes[role].T)

    def below_um(self, point: Array) -> float:
        """How far a fixed point lies below the moving plane or section, in fixed µm."""
        axes = self.axes["fixed"]
        if len(axes) == 2:
            return 0.0
        normal = np.linalg.inv(axes)[0]
        return float((point - self.origins["fixed"]) @ normal / np.linalg.norm(normal))

    def to_local(self, role: Role, points: Array) -> Array:
        return np.asarray((points - self.origins[role]) @ np.linalg.pinv(self.axes[role]).T)
