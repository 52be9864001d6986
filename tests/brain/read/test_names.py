"""What names and sidecars say about runs: their timing, their confounds and which files belong together."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from mscapps.brain.read.bids import parse_name
from mscapps.brain.read.copies import report_doubtful_labels
from mscapps.brain.read.opening import gather_runs
from mscapps.brain.read.runs import list_runs
from mscapps.brain.read.sidecars import stated_timing
from mscapps.brain.read.tables import read_confounds, read_events

HCP = "100307/MNINonLinear/Results/rfMRI_REST2_LR/"


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, dict):
        path.write_text(json.dumps(content))
    else:
        nib.save(content, path)
    return path


def small(n_volumes=6, step=2.0):
    image = nib.Nifti1Image(np.random.default_rng(0).random((2, 2, 2, n_volumes), np.float32), np.eye(4))
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = step
    return image


@pytest.mark.parametrize(
    ("path", "entities", "suffix", "extension"),
    [
        (
            "sub-01_ses-a_task-go+stop_run-02_bold.nii.gz",
            "sub-01 ses-a task-go+stop run-02",
            "bold",
            ".nii.gz",
        ),
        ("sub-A_seg-Gordon_timeseries.ptseries.nii", "sub-A atlas-Gordon", "timeseries", ".ptseries.nii"),
        ("swsub-01_task-rest_bold.nii", "sub-01 task-rest", "bold", ".nii"),
        ("sub-control-02_rest.nii", "sub-control-02", "rest", ".nii"),
        ("sub-CON_01_task-rest_bold.nii", "sub-CON_01 task-rest", "bold", ".nii"),
        ("sub-NDAR_INV7B_bold.nii", "sub-NDAR_INV7B", "bold", ".nii"),
        ("sub-HC-A01.nii", "sub-HC-A01", "", ".nii"),
        ("sub-Anna_rest1.nii", "sub-Anna", "rest1", ".nii"),
        ("sub-01_2.nii", "sub-01", "2", ".nii"),
        ("sub-Ju\u0308rg_task-übung_bold.nii", "sub-Jürg task-übung", "bold", ".nii"),
        ("sub-O'Neil_b/func/sub-O'Neil_b_run-1_bold.nii", "sub-O'Neil_b run-1", "bold", ".nii"),
        ("sub-Anna/sub-Anna_2.nii", "sub-Anna", "2", ".nii"),
        ("sub-1_ses-2/sub-1_ses-2_bold.nii", "sub-1 ses-2", "bold", ".nii"),
        ("sub-CON_01/rest.nii", "sub-CON_01", "rest", ".nii"),
        ("1_23/MNINonLinear/Results/rfMRI_REST/mean.nii", "sub-1_23 task-rest", "mean", ".nii"),
        ("Subject07/func/rest.v2.nii", "sub-07", "rest.v2", ".nii"),
        ("subset/submitted.nii", "", "submitted", ".nii"),
        (
            HCP + "rfMRI_REST2_LR_Atlas_MSMAll_hp2000_clean.dtseries.nii",
            "sub-100307 task-rest dir-LR run-2 space-fsLR desc-MSMAllhp2000clean",
            "bold",
            ".dtseries.nii",
        ),
        (
            "sub-A/ses-b/files/MNINonLinear/Results/task-rest01/task-rest01_Atlas.dtseries.nii",
            "sub-A ses-b task-taskrest01 space-fsLR desc-preproc",
            "bold",
            ".dtseries.nii",
        ),
        (
            "HCA60_V1_MR/MNINonLinear/Results/tfMRI_CARIT_PA/tfMRI_CARIT_PA_SBRef.nii.gz",
            "sub-HCA60 ses-V1 task-carit dir-PA",
            "SBRef",
            ".nii.gz",
        ),
    ],
)
def test_names(path, entities, suffix, extension):
    name = parse_name(f"/data/of/a/study/{path}")
    assert name.entities == dict(text.split("-", 1) for text in entities.split())
    assert (name.suffix, name.extension) == (suffix, extension)


@pytest.mark.parametrize("labels", [("CON_a", "CON_b"), ("site1_01", "site1_02"), ("O'Neil", "O'Hara")])
def test_labels_that_may_have_been_cut_are_warned_of_unless_folders_settle_them(labels):
    with pytest.warns(UserWarning, match="both taken to be of the subject"):
        report_doubtful_labels([parse_name(f"sub-{label}_run-1_bold.nii") for label in labels])
    names = [parse_name(f"sub-{label}/sub-{label}_run-1_bold.nii") for label in labels]
    report_doubtful_labels(names)
    assert tuple(name.entities["sub"] for name in names) == labels


@pytest.mark.parametrize(
    "ending",
    [
        "space-MNI_atlas-G_stat-mean_timeseries.tsv",
        "space-MNI_atlas-G_den-91k_stat-mean_timeseries.ptseries.nii",
        "space-MNI_desc-smoothAROMAnonaggr_bold.nii.gz",
    ],
)
def test_derivatives_have_the_timing_of_the_nearest_sidecar_that_states_it(tmp_path, ending):
    sidecars = {
        "hash-a_space-MNI_desc-denoised_bold": {"RepetitionTime": 9, "StartTime": 9},
        "hash-b_space-Aaa_desc-denoised_bold": {"RepetitionTime": 9, "StartTime": 9},
        "hash-b_space-MNI_atlas-G_stat-coverage_bold": {"Sources": []},
        "hash-b_space-MNI_desc-denoised_bold": {"RepetitionTime": 2, "StartTime": 0.96},
    }
    for name, fields in sidecars.items():
        write(tmp_path / f"sub-1_{name}.json", fields)
    assert stated_timing(tmp_path / f"sub-1_hash-b_{ending}") == (2, 0.96)
    write(tmp_path / f"sub-1_hash-b_{ending.split('.')[0]}.json", {"RepetitionTime": 2.5})
    assert stated_timing(tmp_path / f"sub-1_hash-b_{ending}") == (2.5, 0.96)
    assert stated_timing(tmp_path / "sub-1_bold.nii") == (None, 0)


def test_the_twins_that_macos_makes_are_no_runs(tmp_path):
    for label in "12":
        write(tmp_path / f"sub-{label}.nii", small())
        for name in (f"._sub-{label}.nii", f"._sub-{label}.txt", f"sub-{label}.txt"):
            (tmp_path / name).write_bytes(b"\0\5\26\7")
    runs = gather_runs(sorted(tmp_path.glob("*.nii")), sorted(tmp_path.glob("*.txt")), None)
    assert [run.confounds.name for run in runs] == ["sub-1.txt", "sub-2.txt"]
    with pytest.raises(ValueError, match=r"macOS's notes on sub-1\.nii"):
        list_runs(tmp_path / "._sub-1.nii")


def test_a_column_of_events_is_found_by_its_exact_name_first():
    events = pd.DataFrame({"onset": [0], "duration": 1, "cue": "low", "Cue": "high"})
    assert read_events(events, "cue")["condition"].item() == "low"
    with pytest.raises(ValueError, match="several columns that could be 'CUE'"):
        read_events(events, "CUE")


def test_sidecars_are_inherited(tmp_path):
    run = tmp_path / "study/sub-01/ses-1/func/sub-01_ses-1_task-rest_run-1_bold.nii.gz"
    run.parent.mkdir(parents=True)
    for stranger in (
        "task-rest_bold",
        "study/task-tap_bold",
        "study/task-rest_acq-x_bold",
        "study/task-rest_sbref",
    ):
        write(tmp_path / f"{stranger}.json", {"RepetitionTime": 9, "StartTime": 9})
    assert stated_timing(run) == (None, 0)
    write(tmp_path / "study/task-rest_bold.json", {"RepetitionTime": 3, "StartTime": 0.5})
    assert stated_timing(run) == (3, 0.5)
    write(tmp_path / "study/sub-01/sub-01_bold.json", {"RepetitionTime": 2})
    assert stated_timing(run) == (2, 0.5)
    own = write(run.with_name(run.name.replace(".nii.gz", ".json")), {"StartTime": 1})
    assert stated_timing(run) == (2, 1)
    own.write_text('{"StartTime": 1.5}', encoding="utf-16")
    assert stated_timing(run) == (2, 1.5)
    own.write_text('{"StartTi')
    with pytest.warns(UserWarning, match="run-1_bold.json cannot be read"):
        assert stated_timing(run) == (2, 0.5)


def test_each_run_has_the_timing_of_its_own_sidecar(surveyed, tmp_path):
    runs = [write(tmp_path / f"{name}.nii", small(step=1)) for name in ("a", "sub-2_bold", "c")]
    write(tmp_path / "a.json", {"RepetitionTime": 2.5, "StartTime": 1.2})
    write(tmp_path / "sub-2_bold.json", {"RepetitionTime": 0.8})
    write(tmp_path / "c.json", {"RepetitionTime": 2000})
    with pytest.warns(UserWarning, match=r"In 2 run.* 2.5 s and 1 s in .*a\.nii"):
        study = surveyed(runs, mask=None)
    assert [(run.t_r, run.start_time) for run in study.runs] == [(2.5, 1.2), (0.8, 0), (1, 0)]
    assert [run.t_r for run in surveyed(runs, mask=None, t_r=3).runs] == [3, 3, 3]


@pytest.mark.parametrize(
    ("name", "lengths"),
    [
        ("s{run}/swr_{t:03}.nii", [5, 5]),
        ("run{run}_{t}.nii", [5, 5]),
        ("f7-000{run}-0{t}-00{t}-01.nii", [5, 5]),
        ("t{run}{t}/volume.nii", [10]),
        ("v{run}{t}.nii", [10]),
    ],
)
def test_volumes_form_runs_by_folder_and_name(tmp_path, name, lengths):
    paths = [write(tmp_path / name.format(run=run, t=t), small(1)) for run in (1, 2) for t in range(5)]
    for given in (tmp_path / "**/*.nii", paths):
        runs = list_runs(given)
        assert list(map(len, runs)) == lengths
        assert [str(path) for run in runs for path in run] == list(map(str, paths))
    assert len(list_runs([paths])) == 1


def test_no_volume_counts_twice(tmp_path):
    for t in range(4):
        write(tmp_path / f"v{t}.img", small(1))
    assert list(map(len, list_runs(sorted(tmp_path.iterdir())))) == [4]
    write(tmp_path / "v0.nii", small(1))
    with pytest.raises(ValueError, match="would count twice"):
        list_runs(tmp_path / "v*")


def test_a_mean_image_among_volumes_is_refused(tmp_path):
    for name in ("mean_r0", "r0", "r1", "r2", "r3"):
        write(tmp_path / f"{name}.nii", small(1))
    with pytest.raises(ValueError, match=r"mean_r0\.nii is a single volume"):
        list_runs(tmp_path / "*.nii")


@pytest.mark.parametrize(
    "names",
    [
        ("sub-1_space-MNI_bold.nii", "sub-1_space-T1w_bold.nii"),
        ("sub-1_desc-denoised_bold.nii", "sub-1_desc-denoisedSmoothed_bold.nii"),
        ("sub-1_echo-1_bold.nii", "sub-1_echo-2_bold.nii"),
        ("sub-1_hash-a_bold.nii", "sub-1_hash-b_bold.nii"),
        ("sub-1_bold.nii", "swsub-1_bold.nii"),
        ("rest.nii", "rest.nii.gz"),
        (HCP + "rfMRI_REST2_LR.nii", HCP + "rfMRI_REST2_LR_hp2000_clean.nii"),
    ],
)
def test_copies_of_a_run_are_not_pooled(tmp_path, names):
    paths = [write(tmp_path / name, small()) for name in names]
    with pytest.raises(ValueError, match="would count twice"):
        list_runs(tmp_path / "**/*.nii*")
    with pytest.warns(UserWarning, match="named as the same run"):
        assert len(list_runs(paths)) == 2


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (("sub-1_space-MNI_bold", "sub-2_space-T1w_bold"), "MNI, T1w, which are not aligned"),
        (("sub-1_space-T1w_bold", "sub-2_space-T1w_bold"), "subjects are not aligned"),
        (("sub-1_run-1_desc-preproc_bold", "sub-1_run-2_desc-preproc_bold"), "runs are not aligned"),
        (("sub-1_run-1_desc-denoised_bold", "sub-1_desc-denoised_bold"), "concatenation of other"),
    ],
)
def test_runs_that_do_not_go_together_are_remarked_on(tmp_path, names, message):
    with pytest.warns(UserWarning, match=message):
        list_runs([write(tmp_path / f"{name}.nii", small()) for name in names])


def test_runs_with_unusual_names_are_not_copies(tmp_path):
    names = ("sub-1_rest1", "sub-1_rest2", "sub-1_scan-3_bold", "sub-1_scan-4_bold", "a/rest", "b/rest")
    for name in names:
        write(tmp_path / f"{name}.nii", small())
    assert len(list_runs(tmp_path / "**/*.nii")) == len(names)


def test_freesurfer_hemispheres_are_paired_within_folders(run, surveyed, tmp_path):
    for subject in "ab":
        for side, rows in zip(("lh", "rh"), np.split(run.series.T, 2), strict=True):
            write(tmp_path / subject / f"{side}.rest.mgz", nib.MGHImage(rows[:, None, None], np.eye(4)))
    study = surveyed(tmp_path / "*/?h.rest.mgz", mask=None)
    assert (len(study.runs), study.cleaner.space.sizes) == (2, {"left": 128, "right": 128})
    a_left, a_right, b_left, b_right = sorted(map(str, tmp_path.glob("*/*.mgz")))
    assert list_runs([a_left, b_left, b_right, a_right]) == [
        [{"left": a_left, "right": a_right}],
        [{"left": b_left, "right": b_right}],
    ]
    with pytest.raises(ValueError, match="do not pair up by folder"):
        list_runs([a_left, b_right])


def test_confounds_go_to_the_run_they_are_named_for(tmp_path):
    runs = [write(tmp_path / f"sub-0{n}_task-rest_bold.nii", small()) for n in (1, 2)]
    tables = [f"sub-0{n}_motion.txt" for n in (1, 2)]
    with pytest.warns(UserWarning, match="paired with them by name"):
        assert [run.confounds for run in gather_runs(runs, tables[::-1], None)] == tables
    with pytest.raises(ValueError, match="not in the order of the runs"):
        gather_runs(runs, tables[::-1], [range(5), range(6)])
    with pytest.raises(ValueError, match="named for sub-03, but its run for sub-02"):
        gather_runs(runs, [tables[0], "sub-03_motion.txt"], None)
    with pytest.raises(ValueError, match="named for sub-02b"):
        gather_runs([write(tmp_path / "sub-02a_bold.nii", small())], ["sub-02b_motion.txt"], None)
    for loose in (
        ["rp_subject1.txt", "rp_subject2.txt"],
        ["sub-01-motion.txt", "sub02motion.txt"],
        ["b", "a"],
    ):
        assert [run.confounds for run in gather_runs(runs, loose, None)] == loose


def test_confounds_may_be_missing_where_a_volume_is_censored():
    motion = np.arange(16.0).reshape(8, 2)
    motion[[0, 1, 4]] = np.nan
    kept = np.array([0, 2, 3, 5, 6, 7])
    np.testing.assert_array_equal(read_confounds(motion, 8, "run", kept)[kept], motion[[2, *kept[1:]]])
    with pytest.raises(ValueError, match="table of run has no number in row 5"):
        read_confounds(motion, 8, "run", np.arange(2, 8))
