"""Use the dock on simulated samples, and write the manual's pictures to docs/images.

Run it from the project's folder, with a display: python -m scripts.make_screenshots
"""

import os
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

from napari_neuroreg import register
from napari_neuroreg.geometry.transforms import sample
from napari_neuroreg.io.images.ome_tiff import write_image
from napari_neuroreg.simulation import simulate_block
from napari_neuroreg.simulation.brains import phantom, warped_copy

IMAGES = Path(__file__).parents[1] / "docs" / "images"
#: With a palette, a screenshot takes a quarter of the space and its text stays sharp.
_COLOURS = 256


def shoot(person, name, whole_window=False):
    path = IMAGES / f"{name}.png"
    person.screenshot(path)
    with Image.open(path) as screen:
        left = person.canvas.mapTo(person.window, person.canvas.rect().topLeft()).x()
        part = screen.convert("RGB").crop((0 if whole_window else left, 0, *screen.size))
    part.quantize(_COLOURS, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def newcomer():
    import napari

    from tests.widgets.person import Person

    return Person(napari.Viewer())


def walk():
    person = newcomer()
    dock = person.dock
    person.viewer.open_sample("napari-neuroreg", "volume")
    person.settle()
    shoot(person, "load")

    person.press(dock.load.register)
    person.press(dock.match.footer)
    for key in "JJK":
        person.key(key)
    matches, images = person.state.matches, dock.scene.images
    brightness = sample(images["moving"], matches.moving) * sample(
        images["fixed"], person.state.registration.flatten(matches.fixed)
    )
    person.click(dock.scene.ends("moving")[np.nanargmax(brightness * matches.kept)])
    shoot(person, "review", whole_window=True)
    person.press(dock.review.volume.block)
    shoot(person, "volume")

    person.go_to("Judge")
    person.press(dock.judge.options.grid)
    shoot(person, "judge")
    person.go_to("Cells")
    shoot(person, "cells")
    person.viewer.close()


def trace(folder):
    scene = simulate_block(2, "sparse", field_um=300, shape=(60, 380, 380), spacing=(1.5, 0.9, 0.9))
    write_image(folder / "volume.ome.tif", scene.fixed)
    register(scene.moving, folder / "volume.ome.tif").save(folder / "result")
    person = newcomer()
    person.drop(folder / "result", person.dock)
    person.go_to("Trace")
    page = person.dock.trace
    person.press(page.trace_all)
    lengths = [entry.arbor.length_um if entry.arbor else 0 for entry in page.tracings.entries]
    page.select(page.tracings.entries[np.argmax(lengths)].key)
    person.press(page.views["3D"])
    shoot(person, "trace")
    person.viewer.close()


def brain(folder):
    paths = warped_copy(phantom(vertices=10_000), 0).write(folder)
    register(**paths, transform="diffeomorphic").save(folder / "brains")
    person = newcomer()
    person.drop(folder / "brains", person.dock)
    shoot(person, "brain")
    person.viewer.close()


def main():
    IMAGES.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as home:
        # Neither the user's napari settings nor their unsaved reviews belong in the pictures.
        os.environ.update(dict.fromkeys(("XDG_CONFIG_HOME", "XDG_STATE_HOME"), home))
        walk()
        trace(Path(home))
        brain(Path(home))


if __name__ == "__main__":
    main()
