import nibabel as nib
import numpy as np
import pytest
from matplotlib import pyplot as plt
from nibabel.cifti2 import BrainModelAxis, LabelAxis, SeriesAxis
from nibabel.gifti import GiftiDataArray
from nilearn.surface import InMemoryMesh, PolyMesh, SurfaceImage
from scipy.spatial import ConvexHull

import mscapps as msc


@pytest.fixture(scope="module")
def mesh():
    points = np.random.default_rng(0).standard_normal((128, 3))
    points *= 8 / np.linalg.norm(points, axis=1, keepdims=True)
    faces = ConvexHull(points).simplices
    return PolyMesh(*(InMemoryMesh(points + np.array([x, -12, 10]), faces) for x in (-10, 6)))


@pytest.fixture(scope="module")
def axis(toy):
    """Cortex without its medial wall, and 56 voxels."""
    cortex = [
        BrainModelAxis.from_surface(np.arange(28, 128), 128, f"cortex_{side}") for side in ("left", "right")
    ]
    voxels = np.zeros((6, 9, 4), bool)
    voxels[1:5, 1:8, 1:3] = True
    return cortex[0] + cortex[1] + BrainModelAxis.from_mask(voxels, "thalamus_left", toy.affine)


def gifti(series):
    return nib.GiftiImage(darrays=[GiftiDataArray(np.ascontiguousarray(volume)) for volume in series])


def fit_and_reload(toy, nets, imgs, path):
    """A fit that matches that of the same numbers as a volume, after saving and loading."""
    toy.nets(mask=None).fit(imgs).save(path)
    loaded = msc.load(path)
    np.testing.assert_allclose(loaded.components_, nets.components_, atol=1e-3)
    np.testing.assert_allclose(loaded.transform(imgs)[0], nets.time_courses_[0], atol=1e-3)
    return loaded


def test_surface_images(toy, run, nets, mesh, tmp_path):
    img = SurfaceImage(mesh, {"left": run.series.T[:128], "right": run.series.T[128:]})
    fitted = fit_and_reload(toy, nets, img, tmp_path / "fit")
    np.testing.assert_array_equal(fitted.components_img_.data.parts["right"], fitted.components_.T[128:])
    np.testing.assert_array_equal(fitted.components_img_.mesh.parts["left"].faces, mesh.parts["left"].faces)
    assert fitted.inverse_transform(fitted.time_courses_)[0].shape == img.shape
    assert fitted.overlap_img_.shape == (256,)
    truth = SurfaceImage(mesh, {"left": toy.maps.T[:128], "right": toy.maps.T[128:]})
    assert msc.tl.match_networks(fitted, truth)["correlation"].min() > 0.97
    assert len(msc.pl.networks(fitted, 0, show=False).child_axes) == 4
    assert "Network 1" in msc.pl.view_networks(fitted, 1).html
    plt.close("all")

    mask = SurfaceImage(mesh, {"left": np.ones(128), "right": np.arange(128) % 2.0})
    assert toy.nets(mask=mask, smoothing_fwhm="auto").fit([img, img]).components_.shape == (3, 192)


def test_volume_labels_are_sampled_at_the_vertices(toy, mesh):
    sides = np.repeat(np.eye(3)[:, :2], 128, axis=1)
    series = toy.run(maps=2 * sides).series.T
    nets = toy.nets(2, mask=None).fit(SurfaceImage(mesh, {"left": series[:128], "right": series[128:]}))
    labels = np.where(np.arange(10) < 5, 1, 2)[:, None, None] * np.ones((10, 10, 6), np.float32)
    assert msc.tl.match_networks(nets, toy.image(labels))["dice"].min() > 0.9


def test_gifti_hemispheres_are_paired_by_name(toy, run, nets, mesh, tmp_path):
    nib.save(gifti(run.series[:, :128]), tmp_path / "run-1_hemi-L_bold.func.gii")
    nib.save(gifti(run.series[:, 128:]), tmp_path / "run-1_hemi-R_bold.func.gii")
    fitted = fit_and_reload(toy, nets, tmp_path / "*.gii", tmp_path / "fit")
    nib.save(fitted.components_img_["right"], tmp_path / "maps.gii")
    written = nib.load(tmp_path / "maps.gii")
    np.testing.assert_array_equal(written.agg_data(), fitted.components_[:, 128:])
    assert written.meta["AnatomicalStructurePrimary"] == "CortexRight"
    with pytest.raises(ValueError, match="pass a mesh"):
        msc.pl.networks(fitted)
    msc.pl.networks(fitted, 0, mesh=mesh, save=tmp_path / "figure.png")

    nib.save(gifti(run.series[:, :128]), tmp_path / "run-2_hemi-L_bold.func.gii")
    with pytest.raises(ValueError, match="2 left and 1 right"):
        toy.nets(mask=None).fit(tmp_path / "run*")
    with pytest.raises(ValueError, match="different lengths"):
        toy.nets(mask=None).fit({"left": gifti(run.series), "right": gifti(run.series[1:])})


def test_one_gifti(toy, run, nets, tmp_path):
    fitted = fit_and_reload(toy, nets, gifti(run.series), tmp_path / "fit")
    assert len(fitted.probability_img_.darrays) == 3
    with pytest.raises(ValueError, match="no mesh to smooth on"):
        toy.nets(mask=None, smoothing_fwhm=4).fit(gifti(run.series))
    with pytest.raises(ValueError, match="not a volume"):
        toy.nets().fit([run.img, gifti(run.series)])
    with pytest.raises(ValueError, match="no vertices"):
        toy.nets().fit(gifti(run.series))


def test_cifti(toy, run, nets, axis, mesh, tmp_path):
    path = tmp_path / "run.dtseries.nii"
    nib.save(nib.Cifti2Image(run.series, (SeriesAxis(0, 0.72, 80), axis)), path)
    fitted = fit_and_reload(toy, nets, path, tmp_path / "fit")
    assert fitted.t_r_ == [0.72]
    nib.save(fitted.components_img_, tmp_path / "maps.dscalar.nii")
    written = nib.load(tmp_path / "maps.dscalar.nii")
    assert written.header.get_axis(1) == axis
    np.testing.assert_array_equal(written.get_fdata(), fitted.components_)
    assert fitted.inverse_transform(fitted.time_courses_)[0].header.get_axis(0).step == 0.72
    assert toy.recovery(fitted.subject_maps(path)[0].get_fdata()) > 0.97
    assert toy.recovery(toy.nets(mask=None, high_pass=0.01).fit(path).components_) > 0.95

    # An atlas of the cortex alone, medial wall included.
    whole = [BrainModelAxis.from_surface(np.arange(128), 128, f"cortex_{side}") for side in ("left", "right")]
    table = {0: ("none", (0, 0, 0, 0)), 4: ("first", (1, 0, 0, 1))}
    labels = 4.0 * ((np.arange(256) < 128) | np.isin(np.arange(256), np.arange(156, 166)))
    atlas = nib.Cifti2Image(labels[None], (LabelAxis(["atlas"], [table]), whole[0] + whole[1]))
    (match,) = msc.tl.match_networks(fitted, atlas).itertuples()
    assert (match.template, match.network) == ("first", 0)
    assert match.dice > 0.97
    for options in ({"mesh": mesh}, {"kind": "slices"}):
        msc.pl.networks(fitted, 2, save=tmp_path / "figure.png", **options)
