"""What a user is told of a warp: its error, where it can be trusted, its folds and its grade."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ...geometry.transforms import Pieces, Transform, sample
from ...geometry.transforms.smoothing import Smoother
from ...methods.evidence.trust import Trust
from ...model import Array, Matches, Part, Side
from ...model.parts import in_sections
from .kinds import JobKind

#: Parts of the field farther than this from every match count as not covered.
SUPPORT_UM = 50.0
#: A result is good with this share of the field trusted, and doubtful with less than the second.
_GOOD_FRACTION, _DOUBTFUL_FRACTION = 0.85, 0.2
#: A hand-placed pair is flagged if the others miss it by so many soma radii, and by so many times
#: what they miss each other by.
_FAR_RADII, _FAR_ERRORS = 2.5, 4.0
_FIELD_SAMPLES = {2: 48, 3: 16}


@dataclass(frozen=True, eq=False)
class Quality:
    """Figures for a warp over the `moving` field. Errors are in µm of the fixed side."""

    trust: Trust
    moving: Side
    kind: JobKind
    #: The fits of the matches at every stiffness, with any tear closed.
    smoother: Smoother
    #: That of the warp; infinity for an affine one.
    stiffness: float
    #: The sections that were placed, if the fixed side is a series.
    sections: tuple[Part, ...] = ()

    def __repr__(self) -> str:
        return f"<Quality: {self.grade}, with {self.trusted_fraction:.0%} of the field trusted>"

    @cached_property
    def kept(self) -> Matches:
        """The matches that count, with their fixed ends in the fixed side's matched image."""
        return self.trust.matches[self.trust.matches.kept]

    @property
    def transform(self) -> Transform:
        """The warp that is judged, from moving µm to those of the fixed side's matched image."""
        return self.trust.transform

    @cached_property
    def held_out_um(self) -> Array:
        """How far matches are missed when their neighbourhood is hidden; may be empty."""
        misses = self.smoother.held_out(self.stiffness)
        return np.asarray(misses[np.isfinite(misses)])

    @property
    def error_um(self) -> float | None:
        """The median of `held_out_um`; None where there are too few matches to hide any."""
        return float(np.median(self.held_out_um)) if len(self.held_out_um) else None

    @cached_property
    def residuals_um(self) -> Array:
        """How far the warp passes from each match that counts."""
        miss = self.transform(self.kept.moving) - self.kept.fixed
        return np.asarray(np.linalg.norm(miss, axis=1))

    @cached_property
    def folded_fraction(self) -> float:
        """The share of the moving field in which the warp turns the tissue over."""
        return float(self.folded(self.trust.field).mean())

    @cached_property
    def coverage(self) -> float:
        """The share of the moving field that has a match within 50 µm."""
        gap_um = scipy.spatial.KDTree(self.kept.moving).query(self.trust.field)[0]
        return float((gap_um <= SUPPORT_UM).mean())

    @property
    def pieces(self) -> int:
        """Into how many pieces the field is torn or folded; 1 where it is whole."""
        return len(self.transform.maps) if isinstance(self.transform, Pieces) else 1

    @property
    def trust_limit_um(self) -> float:
        """A soma's radius: 5 µm, or more in expanded tissue."""
        return self.trust.limit_um

    @cached_property
    def trusted_fraction(self) -> float:
        """The share of the moving field whose expected error is under `trust_limit_um`."""
        return float(self.field_trusted.mean())

    @property
    def field_trusted(self) -> Array:
        """The (n,) mask of the trusted ones among the points that sample the moving field."""
        return np.asarray(self._field_errors_um < self.trust_limit_um)

    @cached_property
    def vouched_fraction(self) -> float:
        """The share of the moving field that is trusted only because a person checked it by eye."""
        return float(self.vouched(self.trust.field).mean())

    def vouched(self, points: ArrayLike) -> Array:
        """Whether the warp is trusted only because a person has checked it by eye.

        Parameters
        ----------
        points : (n, d) array
            Moving positions in µm.

        Returns
        -------
        (n,) bool array
        """
        points = np.asarray(points, float)
        vouched = self.trust.vouched(points)
        return np.asarray(vouched & self.trusted(points)) if vouched.any() else vouched

    def folded(self, points: ArrayLike) -> Array:
        """Whether the warp turns the tissue over.

        Parameters
        ----------
        points : (..., d) array
            Moving positions in µm.

        Returns
        -------
        (...) bool array
        """
        usual = np.median(np.linalg.det(self.transform.jacobian(self.kept.moving[::4])))
        return np.asarray(np.linalg.det(self.transform.jacobian(points)) * np.sign(usual) <= 0)

    def expected_error_um(self, points: ArrayLike) -> Array:
        """How far off the warp is expected to be. In a volume, that is in all three axes.

        It grows with the distance from what was observed, and fast where the inputs contradict the
        warp.

        Parameters
        ----------
        points : (..., d) array
            Moving positions in µm.

        Returns
        -------
        (...) array
            In µm of the fixed side.
        """
        points = np.asarray(points, float)
        error_um, finite = np.full(points.shape[:-1], np.nan), np.isfinite(points).all(axis=-1)
        depth_um = self.kind.depth_error_um(self.transform, points[finite])
        error_um[finite] = np.hypot(self.trust.error_um(points[finite]), depth_um)
        if self.sections:
            # A point that falls in no placed section is mapped into the nearest, and so wrongly.
            placed = self.kind.full_transform(self.transform)(points[finite])
            error_um[finite] += ~in_sections(self.sections, placed) * self.sections[0].thickness_um
        return self.trust.with_centring(error_um)

    def trusted(self, points: ArrayLike) -> Array:
        """Whether the warp is good enough to say which cell is meant.

        Parameters
        ----------
        points : (..., d) array
            Moving positions in µm.

        Returns
        -------
        (...) bool array
            True where `expected_error_um` is under `trust_limit_um`.
        """
        return np.asarray(self.expected_error_um(points) < self.trust_limit_um)

    @property
    def grade(self) -> str:
        """One word for the whole result: "good", "partial" or "doubtful"."""
        if self.grade_of(self.trusted_fraction) == "doubtful":
            return "doubtful"
        return "partial" if self.doubts else "good"

    def grade_of(self, trusted_fraction: float) -> str:
        """The grade of some of the field, such as one plane: "good", "partial" or "doubtful".

        Parameters
        ----------
        trusted_fraction : float
            The share of it that is trusted.
        """
        unproven = self.trust.real < 0.5 and self.vouched_fraction < _DOUBTFUL_FRACTION
        if unproven or trusted_fraction < _DOUBTFUL_FRACTION:
            return "doubtful"
        return "partial" if trusted_fraction < _GOOD_FRACTION else "good"

    @cached_property
    def doubts(self) -> tuple[str, ...]:
        """What a user must know before relying on this warp, a sentence each."""
        found = []
        if self.vouched_fraction:
            found.append(
                f"{self.vouched_fraction:.0%} of the field is trusted only because a person "
                "checked it by eye and vouched for it."
            )
        if self.trust.real < 0.5:
            found.append(
                "The two sides agree no better than chance under this warp, so nothing "
                f"{'else ' * bool(self.vouched_fraction)}shows that it is right."
            )
        if self.error_um is None:
            found.append("There are too few matches to estimate the error; add more.")
        elif self.trust.scatter_um > self.trust_limit_um:
            found.append(
                f"The error of {self.error_um:.1f} µm is too large to tell neighbouring cells "
                "apart; review the matches."
            )
        moved_um = (r.moved_um[r.contains(r.probes)].max(initial=0) for r in self.trust.checked)
        if (
            self.trusted_fraction < _GOOD_FRACTION
            and max(moved_um, default=0) > self.trust_limit_um
        ):
            found.append(
                "The warp has moved in a region since it was checked by eye. The check no longer "
                "counts there; look at the overlay, and mark the region again."
            )
        if self.pieces > 1:
            found.append(
                f"The tissue is torn or folded into {self.pieces} pieces. Each is mapped by "
                "itself, and the cells along the seam cannot be trusted."
            )
        if self.folded_fraction > 0:
            found.append(
                f"The warp folds over in {self.folded_fraction:.1%} of the field; reject the "
                "matches there."
            )
        if self.trusted_fraction < _GOOD_FRACTION:
            found.append(
                f"Only {self.trusted_fraction:.0%} of the field can be trusted to within "
                f"{self.trust_limit_um:.0f} µm. Elsewhere the warp is extrapolated, or the two "
                "sides do not bear it out; add pairs there."
            )
        return tuple(found)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """A sentence on each hand-placed pair that lies far from where the others predict it."""
        if self.error_um is None:
            return ()
        miss, leverage = self.smoother.left_out(self.stiffness)
        miss_um = np.linalg.norm(miss, axis=1)
        # The pair bends the warp its way, and so raises the error around it. Its leverage says
        # how much less sure the others are of its place than of their own.
        sure_um = np.median(miss_um) / np.sqrt(1 - np.minimum(leverage, 0.999))
        sure_um /= np.sqrt(self.smoother.weights)
        far = miss_um > np.maximum(_FAR_RADII * self.trust_limit_um, _FAR_ERRORS * sure_um)
        return tuple(
            f"Pair {self.kept.ids[row]}, placed by hand, is {miss_um[row]:.0f} µm from where the "
            "other matches predict it. It was kept; check it."
            for row in np.flatnonzero(far & self.kept.manual & (leverage < 0.999))
        )

    @property
    def verdict(self) -> str:
        """One plain sentence: the worst doubt, or else the good news."""
        if self.doubts:
            return self.doubts[0]
        return (
            f"Good to about {np.median(self._field_errors_um):.1f} µm, well within a cell body, "
            f"with {self.trusted_fraction:.0%} of the field trusted and no folds."
        )

    @cached_property
    def _field_errors_um(self) -> Array:
        return self.expected_error_um(self.trust.field)


def field_points(moving: Side) -> Array:
    """An even (n, d) sample in µm of the part of the moving field that holds data."""
    grid, cells = moving.field if moving.cells_only else moving.grid, moving.cells
    if grid.ndim == 3 and moving.cells_only and cells is not None:
        return cells.centres[:: 1 + len(cells) // _FIELD_SAMPLES[3] ** 3]
    points = grid.lattice(_FIELD_SAMPLES[grid.ndim])
    if moving.parts:
        side = round(np.sqrt(len(points) / len(moving.parts)))
        points = np.vstack([plane.to_frame(plane.grid.lattice(side)) for plane in moving.parts])
    seen = np.zeros(0, bool) if moving.image is None else np.isfinite(sample(moving.image, points))
    return np.asarray(points[seen]) if seen.any() else points
