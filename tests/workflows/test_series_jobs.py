"""A series of sections through a batch and a study, as the commands run them."""

import pandas as pd
import pytest

from napari_neuroreg import Registration, link
from napari_neuroreg.simulation import simulate_experiment


@pytest.fixture
def folder(tmp_path):
    scene = simulate_experiment(
        7, planes=4, plane_step_um=20, field_um=260, sections=3, images=False
    )
    (tmp_path / "cut").mkdir()
    for number, own in pd.DataFrame(scene.fixed_table()).eval("Gad1 = id").groupby("section"):
        own.drop(columns="section").to_csv(tmp_path / "cut" / f"s{number}.csv", index=False)
    pd.DataFrame(scene.moving_table()).to_csv(tmp_path / "day.csv", index=False)
    (tmp_path / "list.csv").write_text(
        "name,kind,image,spacing,section_um\nday,day,day.csv,20 x 1 x 1,\nhcr,round,cut,,20\n"
    )
    return tmp_path, dict(scene.pairs.tolist())


def test_a_listed_round_of_sections_is_rerun_only_for_its_own_files_and_keeps_decisions(folder):
    folder, truth = folder
    study = link(folder / "list.csv", folder / "study")
    rows = study.to_dataframe().dropna(subset=["day", "Gad1"])
    recorded = rows.day.str.partition(":")[2].astype(int)
    assert len(rows) > 30 and (recorded.map(truth) == rows.Gad1).mean() > 0.9

    (site,) = (path.parent for path in (folder / "study" / "pairs").rglob("registration.json"))
    result = Registration.load(site)
    decision = {result.moving.cells.ids[0]: result.fixed.cells.ids[5]}
    result.with_cell_decisions(decision).save(site)
    written = (site / "registration.json").read_bytes()
    (folder / "cut" / "notes.txt").write_text("Cut on Monday.")
    assert link(folder / "list.csv", folder / "study").datasets == study.datasets
    assert (site / "registration.json").read_bytes() == written

    text = (folder / "list.csv").read_text().replace(",20\n", ",21\n")
    (folder / "list.csv").write_text(text)
    link(folder / "list.csv", folder / "study")
    rerun = Registration.load(site)
    assert rerun.settings.section_um == 21 and rerun.cell_decisions == decision
