"""The data that passes between steps. Nothing here depends on the rest of the package."""

from .cells import Cells, Segmentation
from .errors import Cancelled, FitError, InputError, NeuroregError, NoMatchError
from .image import Array, Grid, Image, Recording
from .matches import Matches, State
from .parts import Part
from .pose import Pose, RotationSet
from .progress import Progress
from .settings import ROLES, Reading, Role, Settings
from .side import InputFile, Side

__all__ = [
    "ROLES",
    "Array",
    "Cancelled",
    "Cells",
    "FitError",
    "Grid",
    "Image",
    "InputError",
    "InputFile",
    "Matches",
    "NeuroregError",
    "NoMatchError",
    "Part",
    "Pose",
    "Progress",
    "Reading",
    "Recording",
    "Role",
    "RotationSet",
    "Segmentation",
    "Settings",
    "Side",
    "State",
]
