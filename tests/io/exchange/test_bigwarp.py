import numpy as np
import pytest

from napari_neuroreg.io.exchange.bigwarp import read_landmarks, write_landmarks
from napari_neuroreg.model import InputError, Matches

CLEAN = (
    '"Pt-0","true","1.5","2.0","3.25","4.0"\n'
    '"Pt-1","true","5.0","6.0","Infinity","Infinity"\n'
    '"Pt-7","false","-7.0","8.0","9.0","1.0E2"\n'
)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace('"', "").upper().replace("PT", "Pt").replace("\n", ",,\r\n"),
        "name,active,mx,my,fx,fy\n\n" + CLEAN,
        "Pt-0;WAHR;1,5;2;3,25;4\nPt-1;WAHR;5;6;;\nPt-7;FALSCH;-7;8;9;1,00E+02\n",
    ],
)
def test_landmarks_as_bigwarp_and_spreadsheets_save_them(tmp_path, text):
    (tmp_path / "landmarks.csv").write_text(text)
    matches = read_landmarks(tmp_path / "landmarks.csv")
    assert matches.ids.tolist() == [0, 7]
    assert matches.moving.tolist() == [[2, 1.5], [8, -7]]
    assert matches.fixed.tolist() == [[4, 3.25], [100, 9]]
    assert matches.state.tolist() == ["accepted", "rejected"]
    assert matches.manual.all()


@pytest.mark.parametrize("ndim", [2, 3])
def test_round_trip(tmp_path, ndim):
    rng = np.random.default_rng(0)
    matches = Matches.proposed(rng.random((6, 2)), rng.random((6, ndim))).with_state([3], "pruned")[
        1:
    ]
    write_landmarks(tmp_path / "landmarks.csv", matches)
    first = (tmp_path / "landmarks.csv").read_text().splitlines()[0].split(",")
    assert first[:3] == ['"Pt-1"', '"true"', f'"{matches.moving[0, 1]}"']
    assert len(first) == 2 + 2 * ndim
    again = read_landmarks(tmp_path / "landmarks.csv")
    for column in ("ids", "moving", "fixed", "kept"):
        np.testing.assert_array_equal(getattr(again, column), getattr(matches, column))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y,x\n1,2\n", "no BigWarp landmarks"),
        (CLEAN + "Pt-9,maybe,1,2,3,4\n", "line 4.*'maybe'"),
        (CLEAN + "Pt-9,true,1,2,3,4,5,6\n", "line 4.*8 values for 6"),
        ("Pt-9,true,1,2,3,4,5,6\n" + CLEAN, "line 2.*lacks a coordinate"),
        ("Pt-9,true,1,2,Infinity,Infinity\n", "both ends"),
        ("Pt-9,true,1,2,3,4\n" * 20_001, "limit is 20,000"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_files_name_the_cause(tmp_path, text, message):
    (tmp_path / "landmarks.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_landmarks(tmp_path / "landmarks.csv")


def test_real_files(real_data):
    blobs = read_landmarks(real_data / "file-samples" / "bigwarp" / "landmarks2d-blobs.csv")
    assert blobs.fixed[0].tolist() == [195.28125, 51.09375]
    somata = read_landmarks(real_data / "two-photon-em" / "bigwarp-landmarks.csv")
    assert somata.moving.shape[1] == 3
    assert somata.kept.sum() == 2049


def test_damage_is_read_or_refused(tmp_path, fuzz):
    (tmp_path / "landmarks.csv").write_text(CLEAN)
    fuzz(tmp_path / "landmarks.csv", read_landmarks, rounds=200)
