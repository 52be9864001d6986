"""Region time series, however they were saved, and their atlases."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.cifti2 import BrainModelAxis, ParcelsAxis, SeriesAxis
from nilearn.maskers import NiftiLabelsMasker
from sklearn.base import clone

import mscapps as msc
from mscapps.brain.read.atlases import with_atlas
from mscapps.brain.read.opening import gather_runs
from mscapps.brain.read.scans import read_scan
from mscapps.brain.spaces import Regions

NAMES = [f"area {chr(97 + k // 8)}{chr(97 + k % 8)}" for k in range(64)]
# With gaps, and not in the order of the voxels.
LABELS = np.random.default_rng(0).permutation(3 * np.arange(1, 65)).reshape(4, 4, 4).astype(np.int16)
ATLAS = nib.Nifti1Image(np.pad(LABELS, 1), np.eye(4))


@pytest.fixture(scope="module")
def tables(toy):
    return [pd.DataFrame(toy.run(seed=seed).series[:, ::4], columns=NAMES) for seed in range(3)]


@pytest.fixture(scope="module")
def fitted(toy, tables):
    return toy.nets(mask=None, labels_img=ATLAS).fit(tables)


def test_networks_of_regions_are_found_and_drawn(toy, fitted):
    assert toy.correlations(toy.maps[:, ::4], fitted.components_).max(axis=1).min() > 0.95
    back = NiftiLabelsMasker(ATLAS, standardize=None).fit_transform(fitted.components_img_)
    np.testing.assert_allclose(back, fitted.components_, atol=1e-5)
    assert fitted.region_names_ == NAMES


def test_a_fit_of_regions_is_saved_whole(tables, fitted, tmp_path):
    fitted.save(tmp_path / "fit")
    loaded, shuffled = msc.load(tmp_path / "fit"), tables[1].iloc[:, ::-1]
    np.testing.assert_array_equal(loaded.components_img_.dataobj, fitted.components_img_.dataobj)
    np.testing.assert_allclose(
        loaded.transform(shuffled)[0], fitted.transform(tables[1].to_numpy())[0], atol=1e-5
    )
    assert list(loaded.inverse_transform(loaded.time_courses_)[0]) == NAMES
    again = clone(loaded).fit([table.iloc[:, ::-1] for table in tables])
    drawn = [np.asarray(nets.components_img_.dataobj).sum(axis=-1).ravel() for nets in (again, fitted)]
    assert np.corrcoef(drawn)[0, 1] > 0.99


def test_arrays_and_columns_in_any_order_give_one_fit(toy, tables, fitted):
    shuffled = [tables[0].to_numpy(), tables[1], tables[2].sample(frac=1, axis=1, random_state=0)]
    for runs in (shuffled, np.stack(tables)):
        nets = toy.nets(mask=None).fit(runs)
        np.testing.assert_allclose(nets.components_img_, fitted.components_, atol=1e-4)


def test_missing_regions_keep_their_columns(toy, tables, fitted):
    runs = [table.assign(**{NAMES[5]: np.nan}) for table in tables]
    runs[0] = runs[0].drop(columns=NAMES[-1])
    with pytest.warns(UserWarning, match="Region") as caught:
        nets = toy.nets(mask=None).fit(runs)
    absent, partial = (str(warning.message) for warning in caught)
    assert "constant or NaN in every run are in no network: 'area af'." in absent
    assert "missing, constant or NaN in some of 'run 0'." in partial
    assert partial.endswith("weigh less: 'area hh'.")
    assert (nets.region_names_, nets.n_excluded_) == (NAMES, 1)
    assert np.abs(nets.components_[:, 5]).max() < 1e-3
    others = [np.delete(found.components_, 5, axis=1) for found in (nets, fitted)]
    assert toy.correlations(*others).max(axis=1).min() > 0.98


@pytest.mark.parametrize(
    ("save", "names"),
    [
        (lambda t, p: t.to_csv(p, sep="\t", index=False, na_rep="n/a"), NAMES),
        (lambda t, p: t.to_csv(p), NAMES),
        (lambda t, p: t.set_axis(0.72 * t.index).to_csv(p, sep=";", decimal=",", index_label="time"), NAMES),
        (lambda t, p: t.assign(subject="s01").set_axis([f"t{i}" for i in t.index]).to_csv(p), NAMES),
        (lambda t, p: t.T.to_csv(p, na_rep="NA"), NAMES),
        (lambda t, p: t.T.to_csv(p, header=False, na_rep="NA"), NAMES),
        (lambda t, p: t.set_axis(range(70, 6, -1), axis=1).to_csv(p, index=False), range(70, 6, -1)),
        (
            lambda t, p: t.to_csv(p, sep="\t", header=[f"#{k}" for k in range(1, 65)], index=False),
            range(1, 65),
        ),
        (lambda t, p: t.set_axis(range(64), axis=1).to_csv(p), range(64)),
        (lambda t, p: t.to_csv(p, header=False), range(64)),
        (lambda t, p: np.savetxt(p, t), range(64)),
        (lambda t, p: np.savetxt(p, t, header="made by hand"), range(64)),
    ],
)
def test_tables_however_they_were_saved(tables, tmp_path, save, names):
    table = tables[0].assign(**{NAMES[3]: np.nan})
    save(table, tmp_path / "run.txt")
    scan = read_scan(tmp_path / "run.txt")
    assert scan.space.names == list(map(str, names))
    np.testing.assert_allclose(scan.values.T, table, rtol=1e-6)


def test_numpy_files_and_rows_of_nan(tables, surveyed, tmp_path):
    values = tables[0].to_numpy(copy=True)
    values[[0, 7]] = np.nan
    np.save(tmp_path / "run.npy", values)
    study = surveyed(tmp_path / "*.npy", mask=None)
    assert np.setdiff1d(np.arange(80), study.runs[0].kept).tolist() == [0, 7]
    assert np.isfinite(study.cleaner.clean(gather_runs(values, None, None)[0].read())).all()


def test_tables_that_are_refused(toy, run, tables, surveyed):
    first, array = tables[0], tables[0].to_numpy()
    for runs, options, message in (
        ([array, array.T], {}, "run 1 has 80 columns, but there are 64 regions"),
        ([array, array[:, 1:]], {}, "run 1 has 63 columns"),
        ([first, first.iloc[:, :32]], {}, "run 1 has other regions"),
        ([first, first.set_axis([*NAMES[:-1], NAMES[0]], axis=1)], {}, "several columns named 'area aa'"),
        (first.corr(), {}, "symmetric"),
        (first.astype(object).where(first > first.min().min(), "oops"), {}, "no number"),
        (first.iloc[:, :2], {}, "too few .* n_components from 3"),
        ([first, run.img], {}, "an image among region time series"),
        (first, {"mask": toy.mask_img}, "A mask is for images"),
        (first, {"smoothing_fwhm": 4}, "not smoothed"),
        (run.img, {"labels_img": ATLAS}, "labels_img is for region time series"),
        (array.T, {"labels_img": ATLAS}, "80 columns, but .* 64 labels"),
        (first, {"labels_img": run.img}, "not one image of whole numbers"),
    ):
        with pytest.raises(ValueError, match=message):
            surveyed(runs, **{"mask": None} | options)


@pytest.mark.parametrize("baseline", [0, 100])
def test_an_array_that_looks_transposed(tables, surveyed, baseline):
    values = (tables[0] - tables[0].mean()).to_numpy() + baseline * np.random.default_rng(0).random(64)
    surveyed(values, mask=None)
    with pytest.warns(UserWarning, match="look transposed"):
        surveyed(values.T, mask=None)


def places(names, labels, path=None):
    """The column that each label of a small atlas is given."""
    image = nib.Nifti1Image(np.array([0, *labels], np.int16).reshape(1, 1, -1), np.eye(4))
    if path:
        image.to_filename(path)
    return with_atlas(Regions(list(map(str, names))), path or image).atlas.regions.ravel()[1:].tolist()


def test_columns_are_matched_to_labels(tmp_path):
    assert places([0, 1, 2], [9, 2, 5]) == places("abc", [9, 2, 5]) == [2, 0, 1]
    assert places([5, 9, 2], [2, 5, 9]) == places(["ROI_2", "ROI_3", "ROI_1"], [2, 5, 9]) == [2, 0, 1]
    with pytest.warns(UserWarning, match="fitted but not drawn: '1'"):
        assert places(range(4), [1, 3, 4]) == [0, 2, 3]
    with pytest.warns(UserWarning, match="no column for 1 label .* stay blank: '5'"):
        assert places([9, 2], [2, 5, 9]) == [1, -1, 0]
    (tmp_path / "atlas-X_dseg.tsv").write_text("index\tlabel\n2\tV1\n5\tM1\n9\tS1\n")
    assert places(["S1", "V1", "M1"], [2, 5, 9], tmp_path / "space-MNI_atlas-X_dseg.nii") == [1, 2, 0]


def test_ptseries_bring_their_own_atlas(toy, tables, fitted, tmp_path):
    dense = BrainModelAxis.from_surface(np.arange(96), 100, "cortex_left")
    dense += BrainModelAxis.from_mask(np.ones((4, 4, 2)), "thalamus_left", toy.affine)
    axis = ParcelsAxis.from_brain_models([(name, dense[2 * k : 2 * k + 2]) for k, name in enumerate(NAMES)])
    for number, table in enumerate(tables):
        image = nib.Cifti2Image(table.to_numpy(), (SeriesAxis(0, 0.8, 80), axis))
        nib.save(image, tmp_path / f"{number}.ptseries.nii")
    toy.nets(mask=None).fit(tmp_path / "*.nii").save(tmp_path / "fit")
    nets = msc.load(tmp_path / "fit")
    nib.save(nets.components_img_, tmp_path / "maps.pscalar.nii")
    written = nib.load(tmp_path / "maps.pscalar.nii")
    assert written.header.get_axis(1) == axis
    assert nets.t_r_.tolist() == [0.8] * 3
    np.testing.assert_allclose(written.get_fdata(), fitted.components_, atol=1e-4)


def test_names_that_are_alike_once_tidied_keep_their_own_labels(tmp_path):
    names = ["7a", "7A", "V-1", "V_1"]
    nib.Nifti1Image(np.arange(1, 5, dtype="i2").reshape(4, 1, 1), np.eye(4)).to_filename(
        tmp_path / "dseg.nii"
    )
    pd.DataFrame({"index": [4, 3, 2, 1], "name": names}).to_csv(tmp_path / "dseg.tsv", sep="\t", index=False)
    assert with_atlas(Regions(names), tmp_path / "dseg.nii").atlas.regions.ravel().tolist() == [3, 2, 1, 0]
