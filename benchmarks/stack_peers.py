"""greedy and ANTs on a pair of volumes. Each gives where it puts the moving points."""

import tempfile
from pathlib import Path

import numpy as np

from napari_neuroreg.geometry.transforms import Affine, sample
from napari_neuroreg.model import Image

from .common import Pair


def greedy_points(case: Pair) -> np.ndarray:
    """picsl-greedy on one thread: a search over rigid poses, an affine fit, then a deformation."""
    import SimpleITK as itk
    from picsl_greedy import Greedy3D

    def converted(image: Image):
        result = itk.GetImageFromArray(np.asarray(image.data, np.float32))
        result.SetSpacing(image.spacing[::-1])
        result.SetOrigin(image.origin[::-1])
        return result

    # greedy maps its reference's points into the other image, so the moving stack is that.
    greedy, common = Greedy3D(), "-threads 1 -V 0 -i own other -m NCC 2x2x2"
    images = {"own": converted(case.moving), "other": converted(case.fixed)}
    search = "-search 200 any 10 -ia-image-centers -seed 1"
    greedy.execute(f"{common} -a -dof 12 {search} -n 60x30x0 -o pose", **images, pose=None)
    greedy.execute(f"{common} -it pose -n 60x30x5 -s 8vox 2vox -o field", field=None)
    field = itk.GetArrayFromImage(greedy["field"])[..., ::-1]
    moved = case.moving_points + np.column_stack(
        [
            sample(Image(field[..., axis], case.moving.spacing), case.moving_points)
            for axis in range(3)
        ]
    )
    # Its matrices act on x, y, z with the first two negated.
    pose, flip = np.asarray(greedy["pose"]), np.array([-1, -1, 1])
    return ((moved[:, ::-1] * flip @ pose[:3, :3].T + pose[:3, 3]) * flip)[:, ::-1]


def syn_points(moving: Image, fixed: Image, start: Affine, points: np.ndarray, **options):
    """ANTs SyN from the affine `start`, in 2D or 3D. `options` go to `ants.registration`."""
    import ants

    own, other = (
        ants.from_numpy(np.nan_to_num(np.asarray(i.data, np.float32)), i.origin, i.spacing)
        for i in (moving, fixed)
    )
    with tempfile.TemporaryDirectory() as folder:
        file = str(Path(folder) / "start.mat")
        placement = ants.create_ants_transform(
            dimension=moving.ndim, matrix=start.linear, translation=start.shift
        )
        ants.write_transform(placement, file)
        result = ants.registration(own, other, "SyNOnly", [file], outprefix=f"{folder}/", **options)
        field = ants.image_read(result["fwdtransforms"][0]).numpy()
    shifts = [
        sample(Image(field[..., axis], moving.spacing, moving.origin), points)
        for axis in range(moving.ndim)
    ]
    return start(points + np.column_stack(shifts))
