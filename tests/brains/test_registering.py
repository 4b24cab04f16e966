import json
from dataclasses import replace

import nibabel
import numpy as np
import pytest
import scipy
import torch
from scipy.spatial.transform import Rotation

from napari_neuroreg import InputError, NoMatchError, register
from napari_neuroreg.brains.formats.surfaces import read_mesh, write_mesh
from napari_neuroreg.brains.formats.volumes import write_volume
from tests.simulated.brains import phantom, warped_copy

from .conftest import register_files


def miss_mm(pair, world):
    vertices = pair.moving.cortex.mesh.vertices
    return np.median(np.linalg.norm(world(vertices) - pair.truth(vertices), axis=1))


def anatomy(pair):
    parts = {}
    for role in ("moving", "fixed"):
        cortex = getattr(pair, role).cortex
        parts[f"{role}_surface"] = cortex.mesh.vertices, cortex.mesh.faces
        parts[f"{role}_sphere"] = cortex.sphere, cortex.mesh.faces
    return parts


@pytest.fixture(scope="module")
def alone(pair):
    with torch.device("meta"):
        return register(
            pair.moving.volume, pair.fixed.volume, transform="diffeomorphic", device="cpu"
        )


def parcels(volume, to_fixed):
    """Bricks of 25 mm, under 27 labels; oblique, or whole faces would be half a voxel off."""
    voxels = np.moveaxis(np.indices(volume.space.shape), 0, -1)
    bricks = to_fixed(volume.space.to_world(voxels)) @ Rotation.random(rng=0).as_matrix() // 25
    return replace(volume, data=((bricks @ (1, 3, 9) % 27 + 1) * (volume.data > 50)).astype(int))


def test_the_surface_brings_the_vertices_nearer_than_the_volumes_alone(pair, result, alone):
    assert miss_mm(pair, result.world) < 0.8 * miss_mm(pair, alone.world)
    assert miss_mm(pair, alone.world) < 0.7 * miss_mm(pair, alone.world.affine)
    assert miss_mm(pair, result.world) < 1.0
    assert "error is not known" in alone.quality.verdict


def test_the_report_states_an_error_near_the_true_one(pair, result, folder):
    report = json.loads((folder / "report.json").read_text())
    assert (report["status"], report["method"]) == ("registered", "intensity-and-sphere")
    assert report["folded_fraction"] == 0 and not report["warnings"]
    assert 0.3 < report["error_um"] / 1000 / miss_mm(pair, result.world) < 3


def test_the_registered_sphere_finds_each_vertex_though_turned_and_shuffled(pair, folder):
    own, other = pair.moving.cortex, pair.fixed.cortex
    same = scipy.spatial.KDTree(other.mesh.vertices).query(pair.truth(own.mesh.vertices))[1]
    registered = read_mesh(folder / "sphere.reg.surf.gii").vertices / 100
    assert np.degrees(np.arccos(np.median((registered * other.sphere[same]).sum(1)))) < 1.5


def test_labels_count_in_the_fit(pair):
    """They are a turn of 12° off on the moving side, and must pull the sphere with them."""
    own, other = pair.moving.cortex, pair.fixed.cortex
    turned = Rotation.from_euler("z", 12, degrees=True).apply(own.sphere)
    wrong = own.labels.values[scipy.spatial.KDTree(own.sphere).query(turned)[1]]
    agreement = []
    for labels in ({}, {"moving_labels": wrong, "fixed_labels": other.labels.values}):
        with torch.device("meta"):
            found = register(
                *(pair.moving.volume, pair.fixed.volume),
                **anatomy(pair) | labels | {"transform": "affine", "device": "cpu"},
            )
        agreement.append(np.mean(found.warp(wrong) == other.labels.values))
    assert agreement[1] > agreement[0] + 0.05


def test_true_labels_improve_the_fit(pair, result, alone):
    volumes, options = (pair.moving.volume, pair.fixed.volume), {"transform": "diffeomorphic"}
    on_surfaces = register(
        *volumes,
        **anatomy(pair) | options,
        moving_labels=pair.moving.cortex.labels.values,
        fixed_labels=pair.fixed.cortex.labels.values,
    )
    assert miss_mm(pair, on_surfaces.world) < miss_mm(pair, result.world)
    own, other = parcels(volumes[0], pair.truth), parcels(volumes[1], np.asarray)
    with torch.device("meta"):
        in_volumes = register(
            *volumes, **options, moving_labels=own, fixed_labels=other, device="cpu"
        )
    assert miss_mm(pair, in_volumes.world) < miss_mm(pair, alone.world)


def test_headers_are_honoured_whatever_the_arrays_order(pair, result, tmp_path):
    """MGZ with its axes as FreeSurfer has them, against NIfTI in µm that lies on its side."""
    own, other = pair.moving.volume, pair.fixed.volume
    image = nibabel.Nifti1Image(own.data, own.space.affine).as_reoriented(
        [[0, -1], [2, 1], [1, -1]]
    )
    nibabel.MGHImage(image.get_fdata(dtype="f4"), image.affine).to_filename(tmp_path / "a.mgz")
    lying = np.eye(4)
    lying[:3] = np.c_[Rotation.from_rotvec((1.5, 0.9, 0)).as_matrix(), (80, -300, 20)]
    space = replace(other.space, affine=lying @ other.space.affine, unit_mm=0.001)
    write_volume(tmp_path / "b.nii", replace(other, space=space))
    found = register(tmp_path / "a.mgz", tmp_path / "b.nii", transform="affine")
    vertices = pair.moving.cortex.mesh.vertices
    indices = nibabel.affines.apply_affine(np.linalg.inv(image.affine), vertices)
    landed = other.space.to_world(found.map_points(indices))
    assert np.median(np.linalg.norm(landed - result.world.affine(vertices), axis=1)) < 1.5


@pytest.mark.parametrize("other", ["another phantom", "noise in its outline"])
def test_unlike_volumes_are_no_match(pair, other):
    volume = phantom(7, 5.0).volume
    if other != "another phantom":
        noise = scipy.ndimage.gaussian_filter(np.random.default_rng(0).random(volume.data.shape), 1)
        volume = replace(volume, data=(pair.fixed.volume.data > 50) * (noise - 0.3))
    with pytest.raises(NoMatchError, match="are not alike"):
        register(pair.moving.volume, volume, transform="diffeomorphic")


def spoilt(name, paths, pair, file):
    """The arguments to change for each kind of bad input."""
    mesh, ball = read_mesh(paths["moving_surface"]), read_mesh(paths["moving_sphere"])
    if name == "another order":
        return {"moving_sphere": paths["fixed_sphere"]}
    if name == "swapped":
        return {"moving_surface": paths["moving_sphere"], "moving_sphere": paths["moving_surface"]}
    if name == "another count":
        coarse = phantom(vertices=500, voxel_mm=20).cortex
        write_mesh(file, replace(coarse.mesh, vertices=coarse.sphere))
        return {"moving_sphere": file}
    if name == "shuffled vertices":
        write_mesh(
            file, replace(ball, vertices=np.random.default_rng(0).permutation(ball.vertices))
        )
        return {"moving_sphere": file}
    if name == "cut off":
        file.write_bytes(paths["moving_surface"].read_bytes()[:3000])
    elif name in ("far", "metres"):
        vertices = mesh.vertices + 300 if name == "far" else mesh.vertices / 1000
        write_mesh(file, replace(mesh, vertices=vertices))
    elif name == "blank":
        write_volume(
            file := file.with_suffix(".nii"),
            replace(pair.moving.volume, data=0 * pair.moving.volume.data),
        )
        return {"moving": file}
    return {"moving_surface": {"a volume": paths["moving"], "left out": None}.get(name, file)}


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("another order", "moving-surface.gii and fixed-sphere.gii do not belong together"),
        ("shuffled vertices", "moving-surface.gii and bad.gii do not belong together"),
        ("another count", "they have 2,000 and 500 vertices"),
        ("swapped", "Were the surface and the sphere swapped?"),
        ("far", "bad.gii lies outside the brain in moving.nii.gz"),
        ("metres", "Give its vertices in mm"),
        ("cut off", "bad.gii"),
        ("missing", "bad.gii"),
        ("a volume", "holds no triangle mesh"),
        ("left out", "add --moving-surface"),
        ("blank", "bad.nii is blank"),
    ],
)
def test_bad_input_gets_a_clear_error_and_no_result(pair, paths, tmp_path, name, words):
    changed = paths | spoilt(name, paths, pair, tmp_path / "bad.gii")
    outcome = register_files(changed, tmp_path / "out", "--transform", "diffeomorphic")
    assert outcome.exit_code == 2
    assert words in outcome.output
    assert not list(tmp_path.glob("out/*"))


def test_what_does_not_apply_to_brains_is_refused(pair, result):
    volumes = pair.moving.volume, pair.fixed.volume
    with pytest.raises(InputError, match="Leave out --method"):
        register(*volumes, method="cells")
    with pytest.raises(InputError, match="NIfTI or MGZ"):
        register(volumes[0], volumes[1].data)
    with pytest.raises(InputError, match="does not follow the folds"):
        register(*volumes, **anatomy(pair), moving_depth=np.random.default_rng(0).random(2000))
    with pytest.raises(InputError, match="Not every brain has labels"):
        register(*volumes, **anatomy(pair), moving_labels=pair.moving.cortex.labels.values)
    with pytest.raises(InputError, match="no matches to edit"):
        result.with_matches(result.matches)


def test_the_real_template_is_found_under_a_warp(real_data):
    """At 4 mm, from gzipped GIFTI, with its own curvature and depth on one side only."""
    from napari_neuroreg import Progress
    from napari_neuroreg.brains.inputs import open_brain

    files = real_data / "brain-surface"
    image = nibabel.load(files / "mni152_t1.nii.gz")
    smooth = scipy.ndimage.gaussian_filter(image.get_fdata(dtype="f4")[::2, ::2, ::2], 0.7)
    coarse = nibabel.Nifti1Image(smooth[::2, ::2, ::2], image.affine @ np.diag([4, 4, 4, 1]))
    parts = {"surface": files / "white_left.gii.gz", "sphere": files / "sphere_left.gii.gz"}
    pair = warped_copy(open_brain(coarse, parts, "fixed", Progress())[0], 1)
    given = anatomy(pair) | {f"fixed_{name}": path for name, path in parts.items()}
    given |= {"fixed_curvature": files / "curv_left.gii.gz"}
    found = register(pair.moving.volume, coarse, transform="diffeomorphic", **given)
    assert miss_mm(pair, found.world) < 1.0
    assert found.warnings == ("Not every surface has a curvature file, so it is computed for all.",)
