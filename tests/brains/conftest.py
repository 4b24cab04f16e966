import pytest
from typer.testing import CliRunner

from napari_neuroreg import Registration
from napari_neuroreg.cli import app
from tests.simulated.brains import phantom, warped_copy


def neuroreg(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def register_files(paths, out, *options):
    """`paths` are named as `register` takes them; None leaves one out."""
    parts = {name: path for name, path in paths.items() if "_" in name and path is not None}
    flags = [word for name, path in parts.items() for word in ("--" + name.replace("_", "-"), path)]
    return neuroreg("register", paths["moving"], paths["fixed"], "--out", out, *flags, *options)


@pytest.fixture(scope="session")
def pair():
    return warped_copy(phantom(voxel_mm=5.0), 0, sphere_bend_deg=5)


@pytest.fixture(scope="session")
def paths(pair, tmp_path_factory):
    return pair.write(tmp_path_factory.mktemp("brains"))


@pytest.fixture(scope="session")
def folder(paths, tmp_path_factory):
    folder = tmp_path_factory.mktemp("brain-result")
    outcome = register_files(paths, folder, "--transform", "diffeomorphic")
    assert outcome.exit_code == 0, outcome.output
    return folder


@pytest.fixture(scope="session")
def result(folder):
    return Registration.load(folder)
