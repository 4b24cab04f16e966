import pytest

from napari_neuroreg import Registration, link

from .laboratory import DAY1, DAY2, DAY3, Laboratory


@pytest.fixture(scope="session")
def lab(tmp_path_factory):
    return Laboratory(tmp_path_factory.mktemp("lab"))


@pytest.fixture(scope="session")
def study(lab):
    """Three days, the stack and the round, in a chain. It is saved in the laboratory's `study`."""
    return link(lab.results(), lab.folder / "study")


@pytest.fixture(scope="session")
def triangle(lab):
    folders = lab.results([(DAY1, DAY2), (DAY2, DAY3), (DAY1, DAY3)])
    return [Registration.load(folder) for folder in folders]
