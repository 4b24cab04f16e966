"""A benchmark's page: its full tables and method. docs/benchmarks.md quotes the main figures."""

import os
import platform
from pathlib import Path

FOLDER = Path(__file__).parents[1] / "build" / "benchmarks"


def table(header: list[str], rows: list[list[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(name: str, markdown: str) -> None:
    """Print a benchmark's page, and keep it in `FOLDER`."""
    machine = f"{platform.system()} on {platform.machine()}, {os.cpu_count()} cores"
    page = f"{markdown.strip()}\n\nMachine: {machine}.\n"
    print(page)
    FOLDER.mkdir(parents=True, exist_ok=True)
    (FOLDER / f"{name}.md").write_text(page, "utf-8")
