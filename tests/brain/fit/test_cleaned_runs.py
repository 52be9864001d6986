from copy import deepcopy

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.cifti2 import BrainModelAxis, SeriesAxis
from nibabel.gifti import GiftiDataArray, GiftiMetaData

from mscapps.brain.read import images


def flagged(nets):
    nets = deepcopy(nets)
    nets.artefacts_ = [False, True, False]
    return nets


def expected(series, courses):
    """Subtract the second component's part of a regression on all three and a constant."""
    centred = courses - courses.mean(axis=0)
    coefficients = np.linalg.lstsq(np.column_stack([centred, np.ones(len(courses))]), series, rcond=None)[0]
    return series - np.outer(centred[:, 1], coefficients[1])


def test_only_the_artefact_goes_though_it_correlates_with_a_network(toy):
    run = toy.run(200)
    run.data[toy.mask] += 0.8 * np.outer(toy.maps[1], run.courses[:, 0])
    nets = toy.nets(standardize=False).fit(toy.image(run.data))
    nets.artefacts_[toy.correlations(toy.maps[1:2], nets.components_).argmax()] = True
    after = nets.clean(toy.image(run.data))[0].get_fdata()[toy.mask]
    slopes = np.linalg.lstsq(run.courses - run.courses.mean(axis=0), after.T, rcond=None)[0]
    assert slopes[0, :80].mean() == pytest.approx(1.5, abs=0.1)
    assert np.abs(slopes[:2, 110:160].mean(axis=1)).max() < 0.15


@pytest.mark.parametrize("is_streamed", [False, True])
def test_a_run_keeps_its_header_mean_censored_volumes_and_background(
    toy, run, nets, tmp_path, monkeypatch, is_streamed
):
    data = np.where(toy.mask[..., None], np.rint(10 * run.data), np.arange(80)).astype(np.int16)
    img = toy.image(data, step=1500, unit="msec", kind=nib.Nifti2Image)
    img.header["descrip"] = b"kept"
    img.to_filename(tmp_path / "run.nii")
    monkeypatch.setattr(images, "MAX_VALUES_AT_ONCE", 2**25 * (not is_streamed) + 2000)
    nets, kept = flagged(nets), np.setdiff1d(np.arange(80), [0, 30])
    (cleaned,) = nets.clean(tmp_path / "run.nii", sample_mask=kept)
    cleaned.to_filename(tmp_path / "cleaned.nii")
    cleaned = nib.load(tmp_path / "cleaned.nii")
    assert (type(cleaned), cleaned.header["descrip"]) == (nib.Nifti2Image, b"kept")
    assert (cleaned.header.get_zooms()[3], cleaned.header.get_xyzt_units()[1]) == (1500, "msec")
    want = data.astype(float)
    series = want[toy.mask]
    series[:, kept] = expected(series[:, kept].T, nets.transform(img, sample_mask=kept)[0]).T
    want[toy.mask] = series
    np.testing.assert_allclose(cleaned.get_fdata(), want, atol=1e-3)
    np.testing.assert_allclose(cleaned.get_fdata().mean(axis=-1), data.mean(axis=-1), atol=1e-3)


def test_a_run_on_another_grid_stays_on_it_and_the_input_is_unchanged(toy, run, nets):
    flip = np.diag([-1.0, 1, 1, 1])
    flip[0, 3] = 9
    data = run.data[::-1].copy()
    straight, flipped = flagged(nets).clean([run.img, toy.image(data, toy.affine @ flip)])
    np.testing.assert_allclose(flipped.get_fdata()[::-1], straight.get_fdata(), atol=1e-2)
    np.testing.assert_array_equal(data, run.data[::-1])


def test_volumes_that_were_cut_out_stay_out(toy, run, nets):
    present = np.arange(80) % 10 > 0
    (whole,) = flagged(nets).clean(run.img, sample_mask=present)
    (cut,) = flagged(nets).clean(toy.image(run.data[..., present]), sample_mask=present)
    np.testing.assert_allclose(cut.get_fdata(), whole.get_fdata()[..., present], atol=1e-3)


def test_surfaces_and_tables_come_back_as_they_came(toy, run):
    def gifti(rows):
        return nib.GiftiImage(
            meta=GiftiMetaData(who="me"), darrays=[GiftiDataArray(row.copy()) for row in rows]
        )

    def of_gifti(image):
        assert image.meta["who"] == "me"
        return np.array(image.agg_data())

    def of_cifti(image):
        assert image.header.get_axis(0).start == 3
        return image.get_fdata()

    axes = SeriesAxis(3, 2, 80), BrainModelAxis.from_mask(np.ones(256), "cortex_left")
    pair = {"right": gifti(run.series[:, 100:]), "left": gifti(run.series[:, :100])}
    for source, values in [
        (run.series, lambda array: array),
        (
            pd.DataFrame(run.series, 2 * np.arange(80)).add_prefix("a"),
            lambda t: t.loc[range(0, 160, 2), "a0":],
        ),
        (nib.Cifti2Image(run.series, axes), of_cifti),
        (pair, lambda sides: np.hstack([of_gifti(sides["left"]), of_gifti(sides["right"])])),
    ]:
        nets = flagged(toy.nets(mask=None).fit([source]))
        (cleaned,) = nets.clean([source])
        assert type(cleaned) is type(source)
        np.testing.assert_allclose(values(cleaned), expected(run.series, nets.time_courses_[0]), atol=1e-3)


def test_nothing_is_removed_without_artefacts_and_that_is_said(run, nets, capsys):
    np.testing.assert_array_equal(nets.clean(run.img)[0].get_fdata(), run.data)
    assert "nothing is removed" in capsys.readouterr().err
