import gzip

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import signal

from mscapps.brain.prepare.series import volumes_per_sample
from mscapps.brain.read.runs import list_runs
from mscapps.brain.read.tables import confounds_table, read_confounds, read_events


def assert_same(found, expected, atol=1e-4):
    np.testing.assert_allclose(found.components_, expected.components_, atol=atol)
    np.testing.assert_allclose(found.time_courses_, expected.time_courses_, atol=atol)


def test_every_way_to_name_one_run(toy, run, nets, tmp_path):
    path = tmp_path / "run[1].nii.gz"
    nib.save(run.img, path)
    volumes = [toy.image(run.data[..., t]) for t in range(80)]
    for t, volume in enumerate(volumes):
        nib.save(volume, tmp_path / f"vol{t}.img")
    for imgs in (
        path,
        str(tmp_path / "run*"),
        [str(tmp_path / "*.gz")],
        tmp_path.glob("*.gz"),
        tmp_path / "vol*",
        [tmp_path / "vol*.img"],
        volumes,
        [[toy.image(run.data[..., t : t + 1]) for t in range(80)]],
        toy.image(run.data[..., None]),
        toy.image(run.data[:, :, :, None]),
    ):
        np.testing.assert_allclose(nets.transform(imgs), nets.time_courses_, atol=1e-4)
    assert_same(toy.nets().fit(volumes), nets)


def test_patterns_and_inner_lists_keep_runs_apart(toy, run, tmp_path):
    volume = toy.image(run.data[..., 0])
    for name in ("a1", "a2", "a10", "b1", "b2"):
        nib.save(volume, tmp_path / f"{name}.nii")
    runs = list_runs([tmp_path / "a*", [volume, volume], run.img, tmp_path / "b*"])
    assert [len(sources) for sources in runs] == [3, 2, 1, 2]
    assert runs[0][-1].endswith("a10.nii")
    with pytest.raises(ValueError, match="single volume among whole runs"):
        list_runs([run.img, volume])
    with pytest.raises(FileNotFoundError, match="No image matches"):
        list_runs(tmp_path / "c*")
    with pytest.raises(ValueError, match="is a folder"):
        list_runs(tmp_path)
    with pytest.raises(ValueError, match="No images"):
        list_runs([])
    with pytest.raises(TypeError, match="Nifti1Image"):
        list_runs(run.data)
    with pytest.raises(ValueError, match="Split it"):
        list_runs(toy.image(run.data.reshape(10, 10, 6, 40, 2)))
    with pytest.raises(ValueError, match="1 usable volume"):
        toy.nets().fit(volume)


def test_file_formats(toy, run, nets, tmp_path):
    scaled = toy.image(run.data)
    scaled.set_data_dtype(np.int16)
    header = nib.Spm2AnalyzeImage.header_class(endianness=">")
    for name, image in {
        "two.nii": toy.image(run.data, kind=nib.Nifti2Image),
        "big.hdr": nib.Spm2AnalyzeImage(run.data, toy.affine, header),
        "scaled.nii": scaled,
        "surfer.mgz": nib.MGHImage(run.data, toy.affine),
    }.items():
        nib.save(image, tmp_path / name)
        assert_same(toy.nets().fit(tmp_path / name), nets, atol=0.01)
    assert nib.load(tmp_path / "big.hdr").get_data_dtype().byteorder == ">"
    assert nib.load(tmp_path / "scaled.nii").dataobj.slope != 1


def test_nan_and_constant_voxels_are_counted_out(toy, run):
    data = np.where(toy.mask[..., None], run.data, np.nan)
    data[1, 1, 1], data[2, 2, 2, 5] = 7, np.nan
    before = data.copy()
    with pytest.warns(UserWarning, match="2 of 256 voxels are constant or NaN"):
        nets = toy.nets(smoothing_fwhm=4).fit([run.img, toy.image(data)])
    assert nets.n_excluded_ == 2
    assert nets.components_.shape[1] == nets.mask_img_.get_fdata().sum() == 254
    np.testing.assert_array_equal(data, before)
    data[2, 2, 2] = 0
    np.testing.assert_allclose(nets.transform(toy.image(data))[0], nets.time_courses_[1], atol=1e-4)


def test_masks_on_other_grids(toy, run, nets):
    halved = toy.affine @ nib.affines.from_matvec(np.eye(3) / 2, [-0.25] * 3)
    shifted = toy.affine @ nib.affines.from_matvec(np.eye(3), [1, 0, 0])
    for values, affine in (
        (np.kron(toy.mask, np.ones((2, 2, 2))), halved),
        (np.roll(toy.mask, -1, axis=0), shifted),
        (np.where(toy.mask, 255, np.nan)[..., None], toy.affine + 1e-7 * np.eye(4, k=1)),
    ):
        assert_same(toy.nets(mask=nib.Nifti1Image(values.astype(np.float32), affine)).fit(run.img), nets)


@pytest.mark.parametrize("voxels", [7, 500])
def test_what_hardly_overlaps_is_refused(toy, run, nets, voxels):
    away = toy.affine @ nib.affines.from_matvec(np.eye(3), [voxels, 0, 0])
    with pytest.raises(ValueError, match="hardly overlap"):
        toy.nets(mask=nib.Nifti1Image(toy.mask.astype(np.uint8), away)).fit(run.img)
    with pytest.raises(ValueError, match="hardly overlaps the runs before"):
        toy.nets().fit([run.img, toy.image(run.data, away)])
    with pytest.raises(ValueError, match="hardly overlaps the mask"):
        nets.transform(toy.image(run.data, away))


def test_masks_that_are_not_masks(toy, run):
    for values, message in (
        (run.data, "80 volumes"),
        (run.data[..., 0], "Threshold"),
        (0 * run.data[..., 0], "empty"),
    ):
        with pytest.raises(ValueError, match=message):
            toy.nets(mask=toy.image(values)).fit(run.img)


def test_runs_whose_affines_differ(toy, run):
    other = toy.run(seed=1).data
    expected = toy.nets().fit([run.img, toy.image(other)])
    flipped = toy.affine @ nib.affines.from_matvec(np.diag([-1, 1, 1]), [9, 0, 0])
    assert_same(toy.nets().fit([run.img, toy.image(other, toy.affine + 1e-7 * np.eye(4, k=1))]), expected, 0)
    assert_same(toy.nets().fit([run.img, toy.image(other[::-1], flipped)]), expected, 1e-3)


@pytest.mark.parametrize("demeaned", [False, True])
@pytest.mark.parametrize("background", [0, 0.1, np.nan])
def test_without_a_mask(toy, run, nets, demeaned, background):
    noise = background * np.random.default_rng(0).standard_normal(run.data.shape)
    data = np.where(toy.mask[..., None], run.data, noise).astype(np.float32)
    found = toy.nets(mask=None).fit(toy.image(data - demeaned * data.mean(axis=3, keepdims=True)))
    np.testing.assert_array_equal(found.mask_img_.get_fdata() > 0, toy.mask)
    assert_same(found, nets, 1e-3)


def test_repetition_time(toy, run, surveyed):
    expected = toy.nets(high_pass=0.02, t_r=2).fit(toy.image(run.data, step=0))
    assert_same(toy.nets(high_pass=0.02).fit(toy.image(run.data, step=2000, unit="msec")), expected)
    for step, unit in ((0, "sec"), (2000, "sec"), (1, "unknown")):
        img = toy.image(run.data, step=step, unit=unit)
        assert np.isnan(surveyed(img).runs[0].t_r)
        assert surveyed(img, high_pass=0.02, t_r=2).runs[0].t_r == 2
        with pytest.raises(ValueError, match="Pass t_r"):
            toy.nets(high_pass=0.02).fit(img)


def test_each_run_is_filtered_at_its_own_rate(toy, run):
    nets = toy.nets(high_pass=0.05).fit([run.img, toy.image(run.data, step=1)])
    np.testing.assert_array_equal(nets.t_r_, [2, 1])
    assert nets.masker_.transform(run.img).shape == (80, 256)
    slow, fast = nets.time_courses_
    assert np.abs(slow - fast).max() > 0.3


def test_a_filter_is_found_though_volumes_were_cut_out_after_it():
    rng, band = np.random.default_rng(0), signal.butter(2, [0.01, 0.08], "band", fs=1 / 0.8, output="sos")
    noise = rng.normal(size=(1000, 200))
    kept = np.setdiff1d(np.arange(200, 800), rng.choice(595, 25)[:, None] + np.arange(200, 204))
    plain, filtered = (
        volumes_per_sample(series[kept], np.arange(len(kept)), None, 0.8)
        for series in (noise, signal.sosfiltfilt(band, noise, axis=0))
    )
    assert plain == 1
    assert 4 < filtered < 0.5 / (0.08 * 0.8)


@pytest.fixture
def motion():
    table = pd.DataFrame(np.random.default_rng(2).normal(size=(80, 3)), columns=["trans_x", "rot_z", "csf"])
    table.iloc[0, 0] = -1.5
    return table.assign(trans_x_derivative1=table["trans_x"].diff(), rot_z_derivative1=table["rot_z"].diff())


def test_confounds_however_they_were_saved(motion, tmp_path):
    path, expected = tmp_path / "confounds.tsv", motion.bfill().to_numpy()
    for options in (
        {"sep": "\t", "na_rep": "n/a", "index": False},
        {"index": False},
        {},
        {"sep": ";", "decimal": ",", "encoding": "utf-16", "index": False},
        {"sep": " ", "header": False, "index": False, "na_rep": "NaN"},
        {"header": list("01234"), "index": False},
    ):
        motion.to_csv(path, **options)
        np.testing.assert_allclose(read_confounds(path, 80, "run"), expected, err_msg=str(options))
    np.savetxt(path, motion, header=" ".join(motion))
    np.testing.assert_allclose(read_confounds(path, 80, "run"), expected)
    motion["csf"].to_csv(path, index=False)
    np.testing.assert_allclose(read_confounds([path, motion], 80, "run"), np.c_[motion["csf"], expected])


@pytest.mark.parametrize(
    ("above", "spelling", "heading"),
    [
        ("", {}, "1"),
        ("0\n", {}, "0"),
        ('"csf"\n', {".": ","}, "csf"),
        ("", {".": ","}, "1"),
        ("# 3dmaskave, version 2\n\nSubject 1\ncsf\n", {"-": "−"}, "csf"),
    ],
)
def test_a_single_confound_however_it_was_saved(motion, tmp_path, above, spelling, heading):
    path, numbers = tmp_path / "confound.txt", "\n".join(map(str, motion["csf"]))
    path.write_text(above + numbers.translate(str.maketrans(spelling)), encoding="utf-8")
    assert confounds_table(path, 80).to_dict("list") == {heading: motion["csf"].tolist()}


def test_numbered_headings_are_no_volume_of_a_run_of_unknown_length(motion, tmp_path):
    motion.set_axis(range(5), axis=1).to_csv(tmp_path / "motion.csv", index=False)
    np.testing.assert_allclose(confounds_table(tmp_path / "motion.csv", None), motion)


def test_a_condition_is_one_however_its_accent_is_stored():
    events = pd.DataFrame({"onset": [0, 9], "duration": 1, "trial_type": ["caf\u00e9", "cafe\u0301"]})
    assert read_events(events, None)["condition"].tolist() == ["café"] * 2


def test_fmriprep_confounds(toy, run, motion, tmp_path):
    path = tmp_path / "desc-confounds_timeseries.tsv"
    unused = pd.DataFrame(np.random.default_rng(3).normal(size=(80, 100))).add_prefix("a_comp_cor_")
    whole = motion.join(unused).assign(dvars=np.nan, std_dvars=np.nan, framewise_displacement=np.nan)
    whole.to_csv(path, sep="\t", na_rep="n/a", index=False)
    with pytest.warns(UserWarning, match="six motion parameters"):
        nets = toy.nets().fit(run.img, confounds=path)
    assert_same(nets, toy.nets().fit(run.img, confounds=motion.iloc[:, :3].to_numpy()))
    assert np.abs(toy.correlations(nets.time_courses_[0].T, [motion["csf"]])).max() < 1e-3
    for confounds, message in (
        (motion[:78], "78 rows, but .* 80 volumes"),
        ([motion, motion], "given for 2 runs, but the study has 1"),
        (unused, "100 confounds"),
        (motion.shift(1), "row 1 of column 'trans_x_derivative1'"),
        (motion.assign(note="fine"), "columns of text"),
    ):
        with pytest.raises(ValueError, match=message):
            toy.nets().fit(run.img, confounds=confounds)


@pytest.mark.parametrize("sample_mask", [[0, 1, 2, 80], np.ones(79, bool), np.ones(80, int), np.arange(80.0)])
def test_a_sample_mask_that_does_not_fit(toy, run, sample_mask):
    with pytest.raises(ValueError, match="does not fit the 80 volumes"):
        toy.nets().fit(run.img, sample_mask=sample_mask)


@pytest.mark.parametrize("suffix", ["nii", "nii.gz", "func.gii"])
@pytest.mark.parametrize("share", [0, 0.001, 0.6])
def test_truncated_files(toy, run, tmp_path, suffix, share):
    path = tmp_path / f"run.{suffix}"
    gifti = nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(volume) for volume in run.series])
    nib.save(gifti if "gii" in suffix else run.img, path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=r"run\..*(empty|truncated)"):
        toy.nets(mask=None).fit(path)


@pytest.mark.parametrize(("side", "message"), [(30000, "GB of memory"), (100, "promises")])
def test_headers_that_promise_too_much(toy, run, tmp_path, side, message):
    header = run.img.header.copy()
    header.set_data_shape((side, side, side, 100))
    (tmp_path / "run.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(1000)))
    with pytest.raises(ValueError, match=message):
        toy.nets().fit(tmp_path / "run.nii.gz")
