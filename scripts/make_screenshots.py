"""Use the dock on simulated samples, and write the manual's pictures to docs/images.

Run it from the project's folder, with a display: python -m scripts.make_screenshots
To make only some, add the names of their functions, such as: walk study.
"""

import os
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageOps

from napari_neuroreg import Progress, register
from napari_neuroreg.io.images.ome_tiff import write_image
from napari_neuroreg.simulation import simulate_block, simulate_pair
from napari_neuroreg.tracing.editing import nearest_rows
from napari_neuroreg.tracing.simulation.neurons import simulate_neurons
from napari_neuroreg.workflows.demo import sample_experiment, write_sample
from napari_neuroreg.workflows.study.sample import sample_study, write_sample_study
from tests.simulated.brains import phantom, warped_copy
from tests.workflows.review.scenes import spread_pairs

IMAGES = Path(__file__).parents[1] / "docs" / "images"
#: With a palette, a screenshot takes a quarter of the space and its text stays sharp.
_COLOURS = 256
#: So many of those are evenly spaced greys, without which tissue shows in bands.
_GREYS = 64
#: The turn in degrees and the size in percent that docs/no-match.md tells the reader to type.
_SAMPLE_POSE = {"turn": 125, "width": 88, "height": 88}
#: How far down and to the right the field must then be dragged.
_SAMPLE_DRAG_UM = 19, -23


def shoot(person, name):
    path = IMAGES / f"{name}.png"
    person.screenshot(path)
    with Image.open(path) as screen:
        left = person.canvas.mapTo(person.window, person.canvas.rect().topLeft()).x()
        part = screen.convert("RGB").crop((left, 0, *screen.size))
    colours = part.quantize(_COLOURS - _GREYS, Image.Quantize.FASTOCTREE).getpalette()
    palette = Image.new("P", (1, 1))
    palette.putpalette([*np.linspace(0, 255, _GREYS, dtype=int).repeat(3).tolist(), *colours][:768])
    part.quantize(palette=palette, dither=Image.Dither.NONE).save(path, optimize=True)


def newcomer():
    import napari

    from tests.widgets.person import Person

    return Person(napari.Viewer())


def walk(folder):
    person = newcomer()
    dock = person.dock
    for path, side in zip(write_sample(folder, Progress()), dock.load.sides.values(), strict=True):
        person.drop(path, side)
    shoot(person, "load")

    person.press(dock.load.register)
    person.press(dock.match.footer)
    person.key("N")
    shoot(person, "review")
    person.press(dock.view.volume.block)
    person.key("G")
    shoot(person, "volume")

    person.go_to("Judge")
    person.press(dock.judge.options.grid)
    shoot(person, "judge")
    person.go_to("Cells")
    person.key("N")
    shoot(person, "cells")
    person.press(dock.view.volume.block)
    shoot(person, "neighbourhood")
    person.viewer.close()


def no_match(folder):
    """The tutorial's steps: the movie of one sample in the slab of the other, then by hand."""
    person = newcomer()
    dock, moving = person.dock, person.dock.load.sides["moving"].chooser
    for key in ("volume", "planes"):
        person.viewer.open_sample("napari-neuroreg", key)
        person.settle()
    moving.list.setCurrentText("two-photon sample")
    person.settle()
    person.press(dock.load.register)
    shoot(person, "no-match")
    person.go_to("Load")
    moving.list.setCurrentText("two-photon sample [1]")
    person.settle()
    person.go_to("Align")
    page = dock.align.overlay
    person.press(page.fields.flipped)
    for name, value in _SAMPLE_POSE.items():
        person.type(page.fields[name], value)
    centre = np.array(page.alignment.centre)
    person.drag([centre, centre + 20, centre + _SAMPLE_DRAG_UM])
    shoot(person, "align")
    person.press(page.refine)
    assert person.state.registration.quality.grade == "good"
    person.viewer.close()


def pairs(folder):
    """A steeply tilted plane, placed by six pairs."""
    block = {"field_um": 260, "shape": (100, 280, 280), "spacing": (2.0, 1.3, 1.3)}
    scene, person = simulate_block(1, tilt_deg=25, rotation_deg=160, **block), newcomer()
    for role, side in person.dock.load.sides.items():
        write_image(folder / f"{role}.ome.tif", getattr(scene, role))
        person.drop(folder / f"{role}.ome.tif", side)
    person.go_to("Align")
    person.press(person.dock.align.by_pairs)
    for ends in zip(*spread_pairs(scene), strict=True):
        person.place_pair(*ends)
    person.key("Q")
    shoot(person, "pairs")
    person.viewer.close()


def untrusted(folder):
    """A field whose right part is other tissue."""
    scene = simulate_pair(4, "dense", size_um=320, rotation_deg=40, moving_spacing=1.1, missing=0.2)
    other = simulate_pair(5, "dense", size_um=320, moving_spacing=1.1).moving.data
    data = scene.moving.data.copy()
    data[:, 2 * len(data) // 5 :] = other[:, 2 * len(data) // 5 :]
    write_image(folder / "two-photon.ome.tif", replace(scene.moving, data=data))
    write_image(folder / "slice.ome.tif", scene.fixed)
    person = newcomer()
    dock, (moving, fixed) = person.dock, person.dock.load.sides.values()
    person.drop(folder / "two-photon.ome.tif", moving)
    person.drop(folder / "slice.ome.tif", fixed)
    person.go_to("Align")
    points = scene.moving.grid.lattice(3) * (1, 0.4)
    person.align(points, scene.truth(points), slip_um=1)
    person.press(dock.align.overlay.refine)
    person.go_to("Judge")
    shoot(person, "untrusted")
    person.viewer.close()


def datasets(folder):
    """The first channel of each dataset of the sample study; of a volume, its middle section."""
    simulated, side_px, caption_px = sample_study(), 240, 28
    sheet = Image.new("L", (4 * side_px, 2 * (side_px + caption_px)))
    for index, dataset in enumerate(simulated.datasets):
        sections = simulated.render(dataset).data[0, 0]
        section = np.asarray(sections[len(sections) // 2], float)
        grey = np.interp(section, np.percentile(section, (1, 99.7)), (0, 255)).astype(np.uint8)
        x, y = index % 4 * side_px, index // 4 * (side_px + caption_px)
        tile = ImageOps.contain(Image.fromarray(grey), (side_px - 8, side_px - 8))
        sheet.paste(tile, (x + 4, y + caption_px))
        ImageDraw.Draw(sheet).text((x + 4, y + 4), dataset.name, 255, font_size=18)
    sheet.save(IMAGES / "datasets.png", optimize=True)


def study(folder):
    """The sample study, from its dropped list to its most doubtful neuron."""
    listed, person = write_sample_study(folder / "sample", Progress()), newcomer()
    dock = person.dock = person.open("Study")
    person.drop(listed, dock)
    dock.datasets.folder = folder / "demo-study"
    person.press(dock.datasets.link)
    person.key("G")
    shoot(person, "study")
    dock.tabs.setCurrentIndex(0)
    person.settle()
    shoot(person, "study-datasets")
    person.viewer.close()


def trace(folder):
    scene = simulate_block(1, "sparse", field_um=300, shape=(60, 380, 380), spacing=(1.5, 0.9, 0.9))
    write_image(folder / "volume.ome.tif", scene.fixed)
    register(scene.moving, folder / "volume.ome.tif").save(folder / "result")
    person = newcomer()
    person.drop(folder / "result", person.dock)
    page = person.open("Trace").content
    person.press(page.trace_all)
    lengths = [entry.arbor.length_um if entry.arbor else 0 for entry in page.tracings.entries]
    page.select(page.tracings.entries[np.argmax(lengths)].key)
    person.press(page.views["3D"])
    shoot(person, "trace")
    person.viewer.close()


def mend(folder):
    """Two neurons, one of which the tracer gives a branch of the other."""
    simulated = simulate_neurons(15, 2, (16, 128, 128), (1.5, 0.8, 0.8), snr=(12, 20))
    person, image = newcomer(), simulated.image
    person.viewer.add_image(image.data, name="block", scale=image.spacing, units=("um",) * 3)
    page = person.open("Trace").content
    for arbor in simulated.arbors:
        person.press(page.views["sections"])
        person.viewer.dims.set_point(0, arbor.points[0, 0])
        person.click(arbor.points[0, 1:])
        person.key("Shift+T")
    person.key("N")
    traced = page.current.arbor
    wrong = traced.points[nearest_rows(arbor.resampled(1), traced.points)[0] > 3]
    person.click(wrong[len(wrong) // 2, 1:])
    shoot(person, "mend")
    person.viewer.close()


def brain(folder):
    paths = warped_copy(phantom(vertices=10_000), 0).write(folder)
    register(**paths, transform="diffeomorphic").save(folder / "brains")
    person = newcomer()
    person.drop(folder / "brains", person.dock)
    shoot(person, "brain")
    person.viewer.close()


def series(folder):
    """The sample of planes and sections, from loading it to placing its face-down section."""
    person, truth = newcomer(), sample_experiment()
    dock, (moving, fixed) = person.dock, person.dock.load.sides.values()
    person.viewer.open_sample("napari-neuroreg", "series")
    person.settle()
    moving.fields.movie.value = False
    person.press(moving.fields.whole)
    person.type(fixed.fields.sections, truth.section_um)
    shoot(person, "series-load")
    person.press(dock.load.register)
    person.press(dock.match.footer)
    person.press(dock.view.strip.parts["fixed", 3])
    shown = dock.scene.matches.shown["moving"]
    person.state.select([person.state.matches.ids[np.argmax(person.state.matches.score * shown)]])
    person.settle()
    shoot(person, "series-review")
    person.press(dock.view.strip.parts["fixed", 2])
    person.press(dock.view.strip.again)
    own, other = truth.pairs[truth.fixed_sections[truth.pairs[:, 1]] == 2].T
    living = np.c_[truth.moving_planes * truth.plane_step_um, truth.moving_cells][own]
    for spot in ((90, 90), (90, 270), (270, 270), (270, 90)):
        row = np.linalg.norm(living[:, 1:] - spot, axis=1).argmin()
        person.place_pair(living[row], truth.fixed_cells[other[row]])
    shoot(person, "series-place")
    person.viewer.close()


def main():
    IMAGES.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as home:
        # Neither the user's napari settings nor their unsaved reviews belong in the pictures.
        os.environ.update(dict.fromkeys(("XDG_CONFIG_HOME", "XDG_STATE_HOME"), home))
        for scene in (
            walk,
            series,
            no_match,
            pairs,
            untrusted,
            datasets,
            study,
            trace,
            mend,
            brain,
        ):
            if scene.__name__ in (sys.argv[1:] or [scene.__name__]):
                # Nor does what the scene before left unsaved.
                os.environ["XDG_STATE_HOME"] = str(Path(home) / scene.__name__)
                scene(Path(home))


if __name__ == "__main__":
    main()
