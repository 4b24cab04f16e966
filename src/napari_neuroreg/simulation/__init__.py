"""One 3D tissue, seen by two microscopes through a known deformation.

The simulator supplies the training data, the demo, and the truth for tests and benchmarks. It is
not part of the stable public interface. All positions are in µm, and an option that is left out is
drawn from the seed.

    from napari_neuroreg import register
    from napari_neuroreg.simulation import simulate_pair

    scene = simulate_pair(seed=1, kind="sparse", bend_um=15)
    result = register(scene.moving, scene.fixed)
    miss_um = result.transform(scene.moving_cells) - scene.truth(scene.moving_cells)

`simulate_pair` gives a two-photon plane and an ex-vivo slab, with the true map, both sides' cells,
which of them pair, and branch points. `simulate_block` gives the same with a whole volume, in which
the plane lies tilted and curved. `simulate_movie` makes a calcium movie of the plane, with
transients, shot noise and rigid motion. `write_gene_sample` writes a Suite2p folder and a table of
genes. `simulate_experiment` gives several planes and a series of sections, and
`write_section_sample` writes them as files.
"""

from .deformation import Deformation
from .experiments import SimulatedExperiment, simulate_experiment
from .genes import write_gene_sample, write_section_sample
from .microscopes import Appearance
from .movie import simulate_movie
from .scenes import SimulatedBlock, SimulatedPair, simulate_block, simulate_pair
from .tissue import Kind

__all__ = [
    "Appearance",
    "Deformation",
    "Kind",
    "SimulatedBlock",
    "SimulatedExperiment",
    "SimulatedPair",
    "simulate_block",
    "simulate_experiment",
    "simulate_movie",
    "simulate_pair",
    "write_gene_sample",
    "write_section_sample",
]
