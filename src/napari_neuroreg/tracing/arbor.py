"""A neuron's shape: trees of points in µm."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..model.errors import InputError
from ..model.image import Array

#: SWC's types of node. Files may use any other number too.
UNDEFINED, SOMA, AXON, DENDRITE = range(4)
#: These words end each note that is about doubtful junctions.
CHECK_BRANCHES = "Check the branches there"


@dataclass(frozen=True, eq=False)
class Arbor:
    """A row for each node of one tree, or of several. Parents come before their children.

    Parameters
    ----------
    points : (n, 3) array
        In µm, as z, y, x.
    radii : (n,) array
        In µm; 0 where unknown.
    parents : (n,) int array
        The parent's row, or -1 for a root.
    kinds : (n,) int array
        SWC's types of node.
    ids : (n,) int array, optional
        The numbers that a written file gives the nodes.
    comments : tuple of str
        Lines of a file's header.
    doubtful : tuple of int
        The rows of the junctions that a person should check.

    Raises
    ------
    InputError
        If the columns differ in length, or a parent comes after its child.
    """

    points: Array  #: (n, 3) µm, as z, y, x
    radii: Array  #: (n,) µm; 0 where unknown
    parents: Array  #: (n,) the parent's row, or -1 for a root
    kinds: Array  #: (n,) SWC types
    #: (n,) the numbers that the nodes had in their file, which a written file keeps.
    ids: Array | None = None
    #: That file's comments, which may say who traced it.
    comments: tuple[str, ...] = ()
    #: The rows of the junctions at which the tracer was unsure, for a person to check.
    doubtful: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        types = {"points": float, "radii": float, "parents": int, "kinds": int, "ids": int}
        count = len(self.points)
        for name, dtype in types.items():
            if getattr(self, name) is None:
                continue
            column: Array = np.asarray(getattr(self, name), dtype)
            shape = (count, 3) if name == "points" else (count,)
            if column.shape != shape:
                raise InputError(f"An arbor's {name} need the shape {shape}, not {column.shape}.")
            object.__setattr__(self, name, column)
        if np.any((self.parents < -1) | (self.parents >= np.arange(count))):
            raise InputError("In an arbor, each node's parent must be an earlier row, or -1.")
        object.__setattr__(self, "doubtful", tuple(sorted(set(map(int, self.doubtful)))))
        if not all(0 <= row < count for row in self.doubtful):
            raise InputError("An arbor's doubtful junctions must be rows of its nodes.")

    def __repr__(self) -> str:
        return f"<Arbor: {len(self):,} nodes>"

    def __len__(self) -> int:
        return len(self.points)

    @property
    def roots(self) -> Array:
        """The row at which each tree starts."""
        return np.flatnonzero(self.parents < 0)

    @property
    def children(self) -> Array:
        """(n,) how many children each node has."""
        return np.bincount(self.parents[self.parents >= 0], minlength=len(self))

    @property
    def branch_points(self) -> Array:
        """The rows at which a neurite forks. Neurites that leave a soma are no fork."""
        return np.flatnonzero((self.children > 1) & (self.kinds != SOMA))

    @property
    def segments(self) -> Array:
        """(m, 2, 3): parent and child of each edge, in the order of the children's rows."""
        rows = np.flatnonzero(self.parents >= 0)
        return np.stack([self.points[self.parents[rows]], self.points[rows]], axis=1)

    @property
    def length_um(self) -> float:
        """The length of all edges together, in µm."""
        return float(np.linalg.norm(np.diff(self.segments, axis=1), axis=-1).sum())

    def scaled(self, factors: ArrayLike, shift: ArrayLike = 0.0) -> "Arbor":
        """Multiplied by one factor, or by one for each of z, y, x, and then shifted.

        This brings a tracing in voxels to µm. Radii are measured in the plane, so follow y and x.

        Parameters
        ----------
        factors : float or (3,) array
            Such as µm per voxel.
        shift : float or (3,) array
            In µm.
        """
        factors = np.broadcast_to(np.asarray(factors, float), 3)
        radii = self.radii * np.sqrt(abs(factors[1:].prod()))
        return replace(self, points=self.points * factors + np.asarray(shift, float), radii=radii)

    def resampled(self, step_um: float) -> "Arbor":
        """The same shape, with nodes added so that no edge is longer than `step_um`.

        Parameters
        ----------
        step_um : float
            In µm.

        Raises
        ------
        InputError
            If the step is not above 0.
        """
        if not step_um > 0:
            raise InputError(f"The step along an arbor must be above 0 µm, not {step_um}.")
        rows = np.arange(len(self))
        above = np.where(self.parents < 0, rows, self.parents)
        lengths = np.linalg.norm(self.points - self.points[above], axis=1)
        pieces = np.maximum(np.ceil(lengths / step_um), 1).astype(int)
        last = np.cumsum(pieces) - 1
        owner = np.repeat(rows, pieces)
        back = (last[owner] - np.arange(len(owner))) / pieces[owner]
        parents = np.arange(len(owner)) - 1
        parents[last - pieces + 1] = np.where(self.parents < 0, -1, last[above])
        # A neurite does not taper from the radius of the soma that it leaves.
        leaves_soma = (self.kinds[above] == SOMA) & (self.kinds != SOMA)
        widening = np.where(leaves_soma, 0.0, self.radii[above] - self.radii)
        return Arbor(
            self.points[owner] + back[:, None] * (self.points[above] - self.points)[owner],
            self.radii[owner] + back * widening[owner],
            parents,
            self.kinds[owner],
            comments=self.comments,
            doubtful=tuple(last[list(self.doubtful)]),
        )
