"""Which runs ``mscapps brain`` finds in the folders of fMRIPrep, XCP-D and HCP, and what goes with them."""

import json
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.cifti2 import BrainModelAxis, SeriesAxis

import mscapps as msc
from mscapps.brain.read.atlases import with_atlas
from mscapps.brain.read.bids import ACQUISITION
from mscapps.brain.read.motion import read_motion
from mscapps.brain.read.scans import read_scan
from mscapps.cli.brain.command import command
from mscapps.cli.brain.options import BrainOptions
from mscapps.cli.brain.study import find_study, tables_per_run

MNI = "space-MNI152NLin2009cAsym"
PREPROC = f"{MNI}_desc-preproc_bold.nii.gz"
N_VOLUMES = 40


def write(name, root="prep", content=None):
    """A file of the kind that its name says, where BIDS would put it unless the name has a folder."""
    path = Path(root, name if "/" in name else f"{name.split('_')[0]}/func/{name}")
    path.parent.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(list(name.encode()))
    if isinstance(content, pd.DataFrame):
        content.to_csv(path, sep="\t", index=False, na_rep="n/a")
    elif name.endswith("dtseries.nii"):
        axes = SeriesAxis(0, 2, N_VOLUMES), BrainModelAxis.from_mask(np.ones(8), "cortex_left")
        nib.Cifti2Image(rng.random((N_VOLUMES, 8)), axes).to_filename(path)
    elif ".nii" in name:
        values = np.ones((4, 4, 4)) if "mask" in name else rng.random((4, 4, 4, N_VOLUMES))
        nib.Nifti1Image(np.float32(values if content is None else content), np.eye(4)).to_filename(path)
    else:
        path.write_text(content or "")
    return path


def fmriprep(stem, ending=PREPROC, table=True):
    write(f"{stem}_{ending}")
    write(f"{stem}_{ending.replace('preproc_bold', 'brain_mask')}")
    if table:
        bases = ["csf", "white_matter", *(f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz")]
        columns = [b + e for b in bases for e in ("", "_derivative1", "_power2", "_derivative1_power2")]
        values = np.random.default_rng(list(stem.encode())).random((N_VOLUMES, len(columns)))
        name = f"{stem.replace('_echo-1', '')}_desc-confounds_timeseries.tsv"
        write(name, content=pd.DataFrame(values, columns=columns))


@pytest.fixture
def found(shell):
    """The study that the command would fit, without fitting it."""

    def find(words):
        asked = command.make_context("brain", [*words.split(), "--out", "out"]).params
        find.said = []
        return find_study(BrainOptions(**asked), SimpleNamespace(say=find.said.append, reads=lambda *_: None))

    return find


def acquisitions(study):
    return " ".join(
        ".".join(run.entities[key] for key in ACQUISITION if key in run.entities) for run in study.found
    )


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("", "1.a.01 1.a.02 2.a.01 2.a.02 10.a.01 10.a.02"),
        ("--select run-2 --exclude 2", "1.a.02 10.a.02"),
        ("--select subject=1,sub-10 --exclude sub-10_run-01", "1.a.01 1.a.02 10.a.02"),
        ("--subject 2 --exclude run-2", "2.a.01"),
    ],
)
def test_runs_are_selected_and_listed(found, words, expected):
    for subject in (1, 2, 10):
        for run in (1, 2):
            fmriprep(f"sub-{subject}_task-a_run-0{run}")
    study = found(f"prep {words} --strategy none")
    assert acquisitions(study) == expected
    assert all(any(path.name in line for line in found.said) for path in study.runs)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--exclude 1", "No run has sub-1; the subjects are '01'. Check --exclude."),
        ("--exclude 01", "Every run is excluded"),
        ("--select acq-fast", "no such label. Check --select."),
        ("--select fast", "not a BIDS entity"),
        ("--atlas Gordon", "Check --atlas."),
    ],
)
def test_selections_that_are_refused(shell, words, message):
    fmriprep("sub-01_task-a")
    assert message in shell.refuse(f"brain prep {words}")


def test_what_is_left_out_is_named(found):
    for stem in ("sub-1_task-a", "sub-2_task-b"):
        fmriprep(stem)
    fmriprep("sub-1_task-a_run-2", "space-T1w_desc-preproc_bold.nii.gz")
    write("sub-3/anat/sub-3_T1w.json")
    with pytest.warns(UserWarning, match="sub-") as caught:
        assert acquisitions(found("prep --task a")) == "1.a"
    said = " ".join(str(warning.message) for warning in caught)
    assert all(text in said for text in ("of sub-2 is", "left out: sub-1_task-a_run-2", "found for sub-3"))


def test_echoes_and_unzipped_copies(found):
    fmriprep("sub-1_task-a_echo-1")
    fmriprep("sub-2_task-a", PREPROC.removesuffix(".gz"))
    for ending in (PREPROC, PREPROC.removesuffix(".gz")):
        fmriprep("sub-3_task-a", ending)
    for part in ("echo-1", "echo-2", "part-phase"):
        write(f"sub-3_task-a_{part}_{PREPROC}")
    study = found("prep")
    assert [path.name for path in study.runs] == [
        f"sub-1_task-a_echo-1_{PREPROC}",
        f"sub-2_task-a_{PREPROC[:-3]}",
        f"sub-3_task-a_{PREPROC}",
    ]
    assert [table.shape for table in study.confounds] == [(N_VOLUMES, 26)] * 3


def test_a_run_has_its_own_confounds_or_none(found):
    fmriprep("sub-1_task-a")
    fmriprep("sub-1_task-a_acq-fast", table=False)
    with pytest.raises(ValueError, match=r"confounds of .*acq-fast"):
        found("prep")
    fmriprep("sub-1_task-a_acq-fast")
    study = found("prep")
    for run, table in zip(study.found, study.confounds, strict=True):
        assert ("acq" in run.entities) == ("acq" in run.confounds_file.name)
        assert table["csf"].corr(pd.read_table(run.confounds_file)["csf"]) == pytest.approx(1)


def test_subjects_whose_labels_break_the_rules_of_bids_stay_apart(found):
    labels = ["CON_01", "CON_02", "Jörg", "Jürg"]
    for label in labels:
        write(f"sub-{label}/func/sub-{label}_task-a_{PREPROC}")
        write(f"sub-{label}/func/sub-{label}_task-a_{MNI}_desc-brain_mask.nii.gz")
    assert [run.subject for run in found("prep --strategy none").found] == labels
    assert acquisitions(found("prep --strategy none --subject CON_02,Jürg")) == "CON_02.a Jürg.a"


def change_confounds(stem, **columns):
    name = f"{stem}_desc-confounds_timeseries.tsv"
    write(name, content=pd.read_table(f"prep/{stem.split('_')[0]}/func/{name}").assign(**columns))


@pytest.mark.parametrize("words", ["--select desc-smoothAROMAnonaggr", "--space MNI152NLin6Asym"])
def test_aroma_runs_have_their_unsteady_volumes_censored(found, words):
    for subject in "12":
        fmriprep(f"sub-{subject}_task-a")
        write(f"sub-{subject}_task-a_space-MNI152NLin6Asym_desc-smoothAROMAnonaggr_bold.nii.gz")
    change_confounds(
        "sub-1_task-a", **{f"non_steady_state_outlier0{t}": np.eye(N_VOLUMES)[t] for t in (0, 1)}
    )
    with pytest.warns(UserWarning, match="has no brain mask"):
        study = found(f"prep {words}")
    assert [np.flatnonzero(~kept).tolist() for kept in study.sample_masks] == [[0, 1], []]
    assert study.confounds is None


def test_a_subject_without_a_csf_signal_is_named(found):
    for subject in "12":
        fmriprep(f"sub-{subject}_task-a")
    change_confounds("sub-2_task-a", csf=np.nan)
    with pytest.warns(UserWarning, match="sub-2_task-a.* no values for 'csf'"):
        assert [table.shape[1] for table in found("prep").confounds] == [26, 25]


def test_a_subject_whose_mask_is_small_is_named(found):
    for subject in "123":
        fmriprep(f"sub-{subject}_task-a")
    write(f"sub-2_task-a_{MNI}_desc-brain_mask.nii.gz", content=np.ones((4, 4, 4)) * [0, 1, 1, 1])
    with pytest.warns(UserWarning, match="lacks 16 of the 64 voxels .* 16 in .*sub-2_task-a"):
        assert found("prep").settings["mask"].get_fdata().sum() == 48


def test_events_are_paired_by_name(shell):
    runs, tables = ([write(f"sub-{n}_{end}") for n in "12"] for end in ("bold.nii", "events.tsv"))
    with pytest.warns(UserWarning, match="paired with them by name"):
        assert tables_per_run(tables[::-1], runs, "--events") == list(map(str, tables))
    with pytest.warns(UserWarning, match="named for sub-1, but its run for sub-2"):
        tables_per_run(tables[:1] * 2, runs, "--events")


@pytest.fixture
def xcp_d(shell):
    """Two runs and their concatenation. Three volumes are filled in in the first, and cut from the second."""
    rng, names = np.random.default_rng(0), [f"area{chr(65 + k)}" for k in range(24)]
    for stem, n_cut in (("sub-1_task-a_run-1", 0), ("sub-1_task-a_run-2", 3), ("sub-1_task-a", 0)):
        flags = pd.DataFrame({"framewise_displacement": np.isin(range(N_VOLUMES + n_cut), [5, 6, 20]) * 1})
        write(f"{stem}_outliers.tsv", content=flags)
        write(f"{stem}_motion.tsv", content=flags * 0.6)
        for step in ("denoised", "denoisedSmoothed"):
            write(f"{stem}_{MNI}_desc-{step}_bold.nii.gz")
            write(f"{stem}_{MNI}_desc-{step}_bold.json", content=json.dumps({"RepetitionTime": 1.5}))
        for atlas in ("Big", "Small"):
            series = np.repeat(rng.normal(size=(N_VOLUMES, 2)), 12, axis=1) + rng.normal(
                0, 0.3, (N_VOLUMES, 24)
            )
            table = pd.DataFrame(series, columns=names)
            write(f"{stem}_{MNI}_seg-{atlas}_stat-mean_timeseries.tsv", content=table)
            write(f"{stem}_{MNI}_seg-{atlas}_stat-pearsoncorrelation_relmat.tsv", content=table.corr())
    atlas = f"atlases/atlas-Big/atlas-Big_{MNI}_dseg.nii.gz"
    write(atlas, content=np.arange(1, 25).reshape(2, 3, 4))
    write(
        "atlases/atlas-Big/atlas-Big_dseg.tsv",
        content=pd.DataFrame({"index": range(24, 0, -1), "label": names}),
    )


def test_xcp_d_images(found, xcp_d):
    study = found("prep")
    assert (study.pipeline, acquisitions(study), study.confounds) == ("XCP-D", "1.a.1 1.a.2", None)
    assert [run.entities["desc"] for run in study.found] == ["denoised"] * 2
    assert study.found[1].confounds_file.name == "sub-1_task-a_run-2_motion.tsv"
    assert found("prep --select desc-denoisedSmoothed").settings == {"smoothing_fwhm": None}
    with pytest.raises(ValueError, match="denoised already"):
        found("prep --strategy simple")
    for path in Path("prep").rglob("*_bold.nii.gz"):
        path.unlink()
    with pytest.raises(ValueError, match="regions of Big, Small"):
        found("prep")


def test_xcp_d_regions_are_fitted_and_drawn(shell, xcp_d):
    shell.run("brain prep --atlas Big -k 2")
    nets = msc.load(shell.out / "model.msc")
    assert nets.t_r_.tolist() == [1.5, 1.5]
    assert [np.setdiff1d(range(kept[-1]), kept).tolist() for kept in nets.volumes_] == [[5, 6, 20]] * 2
    assert list(map(len, nets.volumes_)) == [N_VOLUMES - 3, N_VOLUMES]
    drawn = nib.load(shell.out / "networks.nii.gz").get_fdata().reshape(24, 2)
    np.testing.assert_allclose(drawn[::-1].T, nets.components_, atol=1e-5)


AREAS = ["front", "side", "back"]


def write_regions(stem, ending=""):
    values = np.random.default_rng(0).normal(size=(N_VOLUMES, 3))
    write(
        f"{stem}_atlas-G_stat-mean_timeseries.tsv",
        content=pd.DataFrame(values, None, AREAS).add_suffix(ending),
    )


def test_the_multiverse_layout_is_read_for_one_set_of_settings(found):
    for label, displacement in (("1a", 0.25), ("2b", 0.5)):
        stem, ending = f"sub-1_hash-{label}_task-a", f"_hash-{label}"
        write_regions(f"{stem}_{MNI}", ending)
        motion = pd.DataFrame({f"framewise_displacement{ending}": displacement}, range(N_VOLUMES))
        write(f"{stem}_motion.tsv", content=motion)
    with pytest.raises(ValueError, match="2 sets of settings: hash-1a, hash-2b"):
        found("prep")
    (run,) = found("prep --select hash-2b").found
    assert read_motion(run.confounds_file).mean_fd == 0.5
    assert read_scan(run.source).space.names == AREAS


def test_the_atlas_is_that_of_the_runs_template(found):
    write_regions("sub-1_task-a_space-MNIInfant_cohort-2")
    paths = [
        write(
            f"sourcedata/atlases/{place}/{place.replace('/', '_')}_atlas-G_dseg.nii.gz", content=[[[1, 2, 3]]]
        )
        for place in ("tpl-MNI152NLin6Asym", "tpl-MNIInfant/cohort-1", "tpl-MNIInfant/cohort-2")
    ]
    paths[2].with_name(f"._{paths[2].name}").write_bytes(b"\0\5\26\7")
    write("sourcedata/atlases/atlas-G_dseg.tsv", content=pd.DataFrame({"index": [3, 2, 1], "label": AREAS}))
    study = found("prep")
    assert study.settings["labels_img"] == paths[2].absolute()
    regions = with_atlas(read_scan(study.runs[0]).space, paths[2])
    assert regions.atlas.regions.ravel().tolist() == [2, 1, 0]
    paths[2].unlink()
    with pytest.warns(UserWarning, match="found only in MNIInfant_cohort-1"):
        found("prep")


def test_hcp(found):
    for subject in ("100307", "100408"):
        for run in ("rfMRI_REST1_LR", "rfMRI_REST", "tfMRI_WM_RL"):
            folder = f"{subject}/MNINonLinear/Results/{run}"
            steps = ["_Atlas", "_Atlas_MSMAll"]
            steps += ["_Atlas_hp2000_clean", "_Atlas_MSMAll_hp2000_clean"] if "REST" in run else []
            for name in (
                *(f"{run}{step}.dtseries.nii" for step in steps),
                f"{run}.nii.gz",
                f"{run}_SBRef.nii.gz",
            ):
                write(f"{folder}/{name}")
            write(f"{folder}/brainmask_fs.2.nii.gz")
            write(f"{folder}/Movement_Regressors.txt")
    with pytest.warns(UserWarning, match="left out: sub-100307_task-wm_dir-RL, sub-100408"):
        rest = found("prep")
    assert (acquisitions(rest), rest.confounds) == ("100307.rest.LR.1 100408.rest.LR.1", None)
    assert rest.runs[0].name == "rfMRI_REST1_LR_Atlas_MSMAll_hp2000_clean.dtseries.nii"
    task = found("prep --task wm --exclude 100307")
    assert [path.name for path in task.runs + task.confounds] == [
        "tfMRI_WM_RL_Atlas_MSMAll.dtseries.nii",
        "Movement_Regressors.txt",
    ]
    volumes = found("prep/100307 --space MNI152NLin6Asym")
    assert [path.name for path in volumes.runs] == ["rfMRI_REST1_LR.nii.gz", "tfMRI_WM_RL.nii.gz"]
    assert volumes.settings["mask"].shape == (4, 4, 4)
