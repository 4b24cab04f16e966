"""Making sure, before any training, that a model can be saved where it is to go.

A matcher's folder holds `matcher.safetensors`. Its metadata has the format version (1), the
networks' shapes, the fingerprints of the extractors' weights, and the recipe and scores of every
run that led to it. `recipe.json` is a copy of that metadata for people to read.
"""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ...io.protection.gate import Gate, starts_with
from ...methods.nets.checkpoint import RECIPE_FILE


def claim_model_folder(out: Path, inputs: Iterable[Path], overwrite: bool) -> None:
    """Raises `InputError` where saving in `out` would replace an input or someone else's recipe."""
    new = [folder for folder in (out, *out.parents) if not folder.exists()]
    Gate(inputs, overwrite).claim(out, [RECIPE_FILE], _is_recipe)
    # The options may yet be refused, and that should leave nothing behind.
    for folder in new:
        with suppress(OSError):
            folder.rmdir()


def _is_recipe(path: Path) -> bool:
    return starts_with(path, '"format": ') and any(path.parent.glob("*.safetensors"))
