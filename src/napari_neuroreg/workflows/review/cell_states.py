"""What a reviewer sees of the table of cell identities."""

import numpy as np

from ...model import Array
from ...model.identities import Identities


def cell_states(identities: Identities) -> Array:
    """Each moving cell's verdict, with a tick after those that a person decided."""
    return np.asarray(np.strings.add(identities.verdict, np.where(identities.decided, " ✓", "")))


def fixed_owners(identities: Identities) -> Array:
    """For each fixed cell, the row of the moving cell that it is paired with, or -1."""
    owners = np.full(len(identities.fixed), -1)
    owners[identities.partner[identities.paired]] = np.flatnonzero(identities.paired)
    return owners


def cell_queue(identities: Identities) -> Array:
    """The rows of the unsure moving cells, the least certain first."""
    order = np.argsort(identities.probability, kind="stable")
    return np.asarray(order[identities.verdict[order] == "unsure"])
