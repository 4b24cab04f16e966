import pytest

from napari_neuroreg.workflows.review import autosave, models


@pytest.fixture(autouse=True)
def own_folders(tmp_path, monkeypatch):
    """Keep autosaves and learned models out of the folders of whoever runs the tests."""
    monkeypatch.setattr(autosave, "user_state_path", lambda *_, **__: tmp_path / "state")
    monkeypatch.setattr(models, "user_data_path", lambda *_, **__: tmp_path / "data")
