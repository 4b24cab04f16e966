"""docs/benchmarks.md, the one page of figures. Each benchmark rewrites its own section."""

import os
import platform
import re
from pathlib import Path

from napari_neuroreg.io.base.atomic import atomic_write

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
#: The benchmark modules, in the order of the page.
SECTIONS = (
    "planes",
    "peers",
    "unrelated",
    "planes_speed",
    "learned",
    "learned_ablation",
    "gccm",
    "finetuning",
    "learned_speed",
    "review",
    "review_speed",
    "volumes",
    "volumes_speed",
    "cells",
    "cells_packed",
    "cells_calibration",
    "cells_detector",
    "cells_speed",
    "batch_speed",
    "stacks",
    "stacks_diffeomorphic",
    "stacks_speed",
    "stacks_sweeps",
    "arbors",
    "arbors_loss",
    "arbors_speed",
    "brains",
    "brains_labels",
    "brains_networks",
    "brains_speed",
)
_HEAD = """# Benchmarks

`make benchmarks` measures everything and rewrites this page, in about four hours on two cores; each
section names the command for itself alone. Times are given beside a peer's from the same run.
Benchmarks on real data need `NEUROREG_DATA`; see [the data and its credit](data.md).
"""


def table(header: list[str], rows: list[list[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(name: str, markdown: str) -> None:
    """Print a benchmark's figures, which start with a title, and put them on the page."""
    machine = f"{platform.system()} on {platform.machine()}, {os.cpu_count()} cores, no GPU in use"
    section = re.sub("^#", "##", f"{markdown.strip()}\n\nMachine: {machine}.", flags=re.M)
    print(section)
    parts = re.split(r'<a id="(\w+)"></a>', PAGE.read_text("utf-8") if PAGE.exists() else "")
    sections = dict(zip(parts[1::2], map(str.strip, parts[2::2]), strict=True)) | {name: section}
    names = sorted(sections, key=SECTIONS.index)
    contents = "".join(f"- [{sections[n].splitlines()[0].lstrip('# ')}](#{n})\n" for n in names)
    body = "".join(f'\n<a id="{n}"></a>\n\n{sections[n]}\n' for n in names)
    with atomic_write(PAGE) as path:
        path.write_text(f"{_HEAD}\n{contents}{body}", "utf-8")
