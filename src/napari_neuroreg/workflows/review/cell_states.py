"""What a reviewer sees of the table of cell identities."""

import numpy as np

from ...model import Array
from ...model.identities import Identities

#: Below this probability, an answer is shown as unsure, be it a partner or none.
SURE = 0.95


def cell_states(identities: Identities) -> Array:
    """For each moving cell: paired, alone or unsure by the program; confirmed or absent by hand."""
    paired, decided = identities.paired, identities.decided
    return np.select(
        [decided & paired, decided, identities.probability < SURE, paired],
        ["confirmed", "absent", "unsure", "paired"],
        "alone",
    )


def fixed_owners(identities: Identities) -> Array:
    """For each fixed cell, the row of the moving cell that it is paired with, or -1."""
    owners = np.full(len(identities.fixed), -1)
    owners[identities.partner[identities.paired]] = np.flatnonzero(identities.paired)
    return owners


def cell_queue(identities: Identities) -> Array:
    """The rows of the undecided moving cells, the least certain first."""
    order = np.argsort(identities.probability, kind="stable")
    return order[~identities.decided[order]]
