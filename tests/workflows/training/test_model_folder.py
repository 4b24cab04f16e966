import pytest
from typer.testing import CliRunner

from napari_neuroreg.cli import app


@pytest.mark.parametrize(
    "command", [["train"], ["train", "--network", "somata"], ["finetune", "."]]
)
def test_someone_elses_recipe_is_refused_before_any_training(tmp_path, command):
    (tmp_path / "recipe.json").write_text('{"format": "mine"}')
    done = CliRunner().invoke(app, [*command, "--out", str(tmp_path)])
    assert done.exit_code == 2 and "recipe.json" in done.output and "--overwrite" in done.output
    assert (tmp_path / "recipe.json").read_text() == '{"format": "mine"}'
