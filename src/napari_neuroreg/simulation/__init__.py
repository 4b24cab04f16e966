"""One 3D tissue, seen by two microscopes through a known deformation."""

from .deformation import Deformation
from .microscopes import Appearance
from .movie import simulate_movie
from .scenes import SimulatedBlock, SimulatedPair, simulate_block, simulate_pair
from .stacks import SimulatedStacks, simulate_stacks
from .tissue import Kind

__all__ = [
    "Appearance",
    "Deformation",
    "Kind",
    "SimulatedBlock",
    "SimulatedPair",
    "SimulatedStacks",
    "simulate_block",
    "simulate_movie",
    "simulate_pair",
    "simulate_stacks",
]
