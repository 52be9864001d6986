import json
from pathlib import Path
from unittest.mock import ANY

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.cifti2 import BrainModelAxis, SeriesAxis
from nibabel.gifti import GiftiDataArray
from nilearn.glm.first_level import compute_regressor
from scipy.spatial import ConvexHull

import mscapps as msc

AFFINE = np.diag([4.0, 4, 4, 1])
MASK = np.pad(np.ones((8, 8, 4), bool), 1)
MAPS = np.zeros((2, 256))
MAPS[0, :140], MAPS[1, 110:] = 2, 1.5
N_VOLUMES = 70
BRAIN = "brain -k 2 --smoothing-fwhm 0"
MNI = "space-MNI152NLin2009cAsym"
FIRST = "sub-01/func/sub-01_task-rest"


def series(seed=0):
    rng = np.random.default_rng(seed)
    return (100 + rng.normal(size=(N_VOLUMES, 2)) @ MAPS + rng.normal(size=(N_VOLUMES, 256))).astype("f4")


def write_volume(path, rows):
    data = np.zeros((*MASK.shape, len(rows)), np.float32)
    data[MASK] = rows.T
    nib.Nifti1Image(data if len(rows) > 1 else data[..., 0], AFFINE).to_filename(path)


def write_gifti(path, arrays, intents=None):
    pairs = zip(arrays, intents or ["none"] * len(arrays), strict=True)
    nib.GiftiImage(darrays=[GiftiDataArray(np.ascontiguousarray(a), i) for a, i in pairs]).to_filename(path)


def write_cifti(path, rows):
    left, right = (BrainModelAxis.from_mask(np.ones(128), f"cortex_{side}") for side in ("left", "right"))
    nib.Cifti2Image(rows, (SeriesAxis(0, 2, len(rows)), left + right)).to_filename(path)


def recovery(maps):
    return np.corrcoef(MAPS, maps)[:2, 2:].max(axis=1).min()


def volume_maps(shell):
    return nib.load(shell.out / "networks.nii.gz").get_fdata()[MASK].T


@pytest.fixture
def runs(shell):
    write_volume("mask.nii.gz", np.ones((1, 256)))
    write_volume("truth.nii.gz", MAPS)
    for number in (2, 10):
        write_volume(f"run{number}.nii.gz", series(number))
        np.savetxt(f"run{number}.txt", np.random.default_rng(1).normal(size=(N_VOLUMES, 3)))
        Path(f"run{number}.tsv").write_text("onset\tduration\ttrial_type\n10\t20\tfaces\n60\t20\thouses\n")


@pytest.fixture
def derivatives(shell):
    """Two subjects as fMRIPrep writes them, whose data carry an artefact that the confounds explain."""
    motion = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    for number, folder in enumerate(("sub-01/func", "sub-02/ses-a/func")):
        stem = Path("prep", folder, folder.replace("/", "_").replace("func", "task-rest"))
        stem.parent.mkdir(parents=True)
        rng = np.random.default_rng(100 + number)
        table = pd.DataFrame(rng.normal(size=(N_VOLUMES, 8)), columns=[*motion, "csf", "white_matter"])
        table = table.join(table[motion].diff().add_suffix("_derivative1"))
        table = table.join(table.pow(2).add_suffix("_power2"))
        table["cosine00"] = np.cos(np.linspace(0, np.pi, N_VOLUMES))
        table["non_steady_state_outlier00"] = np.arange(N_VOLUMES) < 1
        table.astype(float).to_csv(
            f"{stem}_desc-confounds_timeseries.tsv", sep="\t", na_rep="n/a", index=False
        )
        rows = series(number) + np.outer(table["csf"], 8 * (np.arange(256) % 2)).astype("f4")
        for space in (MNI, "space-T1w"):
            write_volume(f"{stem}_{space}_desc-preproc_bold.nii.gz", rows)
            write_volume(f"{stem}_{space}_desc-brain_mask.nii.gz", np.ones((1, 256)))
            Path(f"{stem}_{space}_desc-preproc_bold.json").write_text(json.dumps({"RepetitionTime": 1.5}))
        write_cifti(f"{stem}_space-fsLR_den-91k_bold.dtseries.nii", rows)
        for side, half in zip("LR", np.hsplit(rows, 2), strict=True):
            write_gifti(f"{stem}_hemi-{side}_space-fsaverage5_bold.func.gii", half)
    return Path("prep")


def test_runs_with_confounds_templates_and_events(shell, runs):
    words = "run*.nii.gz --mask mask.nii.gz --t-r 2 --confounds run2.txt run10.txt --events run*.tsv"
    record = shell.run(f"{BRAIN} {words} --templates truth.nii.gz --checkpoint progress")
    assert list(Path("progress").glob("*.checkpoint"))
    nets = msc.load(shell.out / "model.msc")
    assert recovery(volume_maps(shell)) > 0.95
    np.testing.assert_allclose(volume_maps(shell), nets.components_, atol=1e-5)
    courses = pd.read_table(shell.out / "time_courses.tsv")
    assert list(courses["file"].unique()) == ["run2.nii.gz", "run10.nii.gz"]
    again = nets.transform("run10.nii.gz", "run10.txt")[0]
    np.testing.assert_allclose(courses.query("run == 1").filter(like="network_"), again, atol=1e-3)
    assert pd.read_table(shell.out / "matches.tsv")["correlation"].min() > 0.95
    assert set(pd.read_table(shell.out / "events.tsv")["condition"]) >= {"faces", "houses"}
    assert len(record["inputs"]) == 8
    assert " per run and standardised" in shell.report


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--confounds run2.txt", "--confounds"),
        ("--events absent*.tsv", "No file matches"),
        ("--high-pass 0.01", "--t-r"),
        ("--task rest", "is for an fMRIPrep folder"),
        ("--template-names run2.txt", "Give both"),
        ("--templates truth.nii.gz --template-names run2.txt", "2 templates but 70 names"),
        ("--mesh run2.txt run2.txt", "surface mesh"),
    ],
)
def test_refusals_come_before_the_fit(shell, runs, monkeypatch, words, message):
    monkeypatch.setattr(
        "mscapps.engine.fitting.learn", lambda *args, **kwargs: pytest.fail("The fit was started.")
    )
    assert message in shell.refuse(f"{BRAIN} run*.nii.gz --mask mask.nii.gz {words}")


def test_a_step_that_fails_after_the_fit_names_its_flag_and_leaves_no_trace(shell, runs):
    record = shell.run(f"{BRAIN} run2.nii.gz --mask mask.nii.gz --sparsity 1 --events run2.tsv")
    (warning,) = [text for text in record["warnings"] if text.startswith("--events was not used.")]
    assert warning.endswith("Pass --t-r.")
    assert "events.tsv" not in record["files"]
    assert "correlated with the events" not in shell.report


def test_the_number_of_networks_and_the_noise_are_chosen(shell, runs):
    words = "-k auto --max-components 6 --stability --correlation auto --smoothing-fwhm 0"
    assert shell.run(f"brain run2.nii.gz --mask mask.nii.gz {words}")["summary"]["n_components"] == 2
    assert pd.read_table(shell.out / "networks.tsv")["stability"].min() > 0.7
    assert "independent in time. That form of noise was chosen" in shell.report


def test_cifti_comes_back_as_cifti_and_is_drawn_on_a_mesh(shell):
    shell.drawn = ["networks"]
    write_cifti("run.dtseries.nii", series())
    write_volume("truth.nii.gz", MAPS)
    record = shell.run("brain run.dtseries.nii -k 2 --templates truth.nii.gz")
    assert recovery(nib.load(shell.out / "networks.dscalar.nii").get_fdata()) > 0.9
    assert "figures/networks.png" in record["files"]
    assert any("Pass --mesh" in text for text in record["warnings"])
    assert any("--templates was not used" in text for text in record["warnings"])

    points = np.random.default_rng(0).normal(size=(128, 3)).astype("f4")
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    write_gifti("ball.surf.gii", [points, ConvexHull(points).simplices], ["pointset", "triangle"])
    record = shell.run("brain run.dtseries.nii -k 2 --mesh ball.surf.gii ball.surf.gii --overwrite")
    assert "figures/networks.png" in record["files"]
    assert record["warnings"] == []


def test_fmriprep_masks_confounds_and_repetition_time_are_found(shell, derivatives):
    record = shell.run(f"{BRAIN} prep")
    assert recovery(volume_maps(shell)) > 0.9
    assert list(msc.load(shell.out / "model.msc").t_r_) == [1.5, 1.5]
    assert pd.read_table(shell.out / "time_courses.tsv").groupby("run")["volume"].min().tolist() == [1, 1]
    assert sum(f"{MNI}_desc-preproc" in entry["path"] for entry in record["inputs"]) == 2
    assert "24 motion terms" in shell.report
    assert json.loads((shell.out / "dataset_description.json").read_text())["DatasetType"] == "derivative"
    stem = f"out/sub-02/ses-a/func/sub-02_ses-a_task-rest_{MNI}_desc-networks_timeseries"
    assert Path(f"{stem}.tsv").read_text().splitlines()[1] == "n/a\tn/a"
    sidecar = json.loads(Path(f"{stem}.json").read_text())
    assert sidecar["RepetitionTime"] == 1.5
    assert (derivatives / sidecar["Sources"][0].removeprefix("bids:preprocessed:")).is_file()
    own = nib.load(f"out/sub-02/func/sub-02_task-rest_{MNI}_desc-networks_components.nii.gz")
    assert recovery(own.get_fdata()[MASK].T) > 0.85
    assert pd.read_table(shell.out / "runs.tsv")["n_censored"].tolist() == [1, 1]

    shell.run(f"{BRAIN} prep --strategy none --overwrite")
    assert recovery(volume_maps(shell)) < 0.8
    assert pd.read_table(shell.out / "artefacts.tsv")["suspect"].str.contains("CSF").any()


@pytest.mark.parametrize(
    ("words", "n_runs", "written"),
    [
        ("--subject sub-02 --session a --task rest --space T1w", 1, "networks.nii.gz"),
        ("--space fsLR", 2, "networks.dscalar.nii"),
        ("--space fsaverage5", 2, "networks_hemi-R.func.gii"),
        (
            "--space fsaverage5 --subject 01",
            1,
            f"{FIRST}_hemi-L_space-fsaverage5_desc-networks_components.func.gii",
        ),
    ],
)
def test_fmriprep_runs_are_chosen_by_entity(shell, derivatives, words, n_runs, written):
    assert written in shell.run(f"{BRAIN} prep {words}")["files"]
    nets = msc.load(shell.out / "model.msc")
    assert len(nets.time_courses_) == n_runs
    assert recovery(nets.components_) > 0.85


@pytest.mark.parametrize(
    ("words", "lost", "message"),
    [
        ("--subject 03", "", "No run has sub-03; the folder has '01', '02'. Check --subject."),
        ("--space MNI305", "", "Pass --space with one of these"),
        ("--space T1w", "", "subjects are not aligned"),
        ("--strategy compcor", "", "Cannot load the confounds"),
        ("", "sub-02*.tsv", "--strategy none"),
        ("", "*_bold.*", "holds no fMRIPrep output"),
        ("--space fsaverage5", "sub-01*hemi-R*", "lacks its other hemisphere"),
    ],
)
def test_fmriprep_refusals(shell, derivatives, words, lost, message):
    for path in derivatives.rglob(lost) if lost else ():
        path.unlink()
    assert message in shell.refuse(f"{BRAIN} prep {words}")


@pytest.mark.parametrize("n_lines", [0, 1, 30])
def test_fmriprep_confounds_that_were_cut_short(shell, derivatives, n_lines):
    path = next(derivatives.rglob("sub-02*.tsv"))
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:n_lines]))
    line = shell.refuse(f"{BRAIN} prep")
    assert "sub-02" in line
    assert "Unexpected" not in line


def test_events_follow_the_slice_timing_reference(shell, runs):
    onsets = np.cumsum(np.random.default_rng(0).uniform(9, 18, 14))
    pd.DataFrame({"onset": onsets, "duration": 1.0}).to_csv("events.tsv", sep="\t", index=False)
    response = compute_regressor((onsets, np.ones(14), np.ones(14)), "spm", 1.5 + 3 * np.arange(N_VOLUMES))[0]
    noise = np.random.default_rng(1).normal(size=(N_VOLUMES, 256))
    write_volume("sub-1_bold.nii.gz", 100 + 4 * response / response.std() * (np.arange(256) % 2) + noise)
    Path("sub-1_bold.json").write_text(json.dumps({"RepetitionTime": 3, "StartTime": 1.5}))
    shell.run("brain sub-1_bold.nii.gz -k 1 --mask mask.nii.gz --smoothing-fwhm 0 --events events.tsv")
    assert pd.read_table(shell.out / "events.tsv")["correlation"].max() > 0.97
    early = msc.tl.match_events(msc.load(shell.out / "model.msc"), "events.tsv", slice_time_ref=0)
    assert early["correlation"].max() < 0.9


def test_fmriprep_subjects_and_masks_that_are_missing_are_reported(shell, derivatives):
    for path in {*derivatives.rglob(f"sub-02*{MNI}*"), *derivatives.rglob("*brain_mask*")}:
        path.unlink()
    warnings = " ".join(shell.run(f"{BRAIN} prep")["warnings"])
    assert "left out: '02'" in warnings
    assert "mask is computed from the data" in warnings


@pytest.fixture
def regions(shell):
    """Ten subjects, the first with two sessions. In patients, the two networks go together."""
    rng = np.random.default_rng(0)
    for name in ["sub-0_ses-a", "sub-0_ses-b", *(f"sub-{number}_ses-a" for number in range(1, 10))]:
        courses = rng.normal(size=(N_VOLUMES, 2))
        courses[:, 1] += int(name[4]) % 2 * courses[:, 0]
        table = pd.DataFrame(courses @ MAPS[:, ::8] + rng.normal(size=(N_VOLUMES, 32))).add_prefix("area ")
        table.to_csv(f"{name}_timeseries.tsv", sep="\t", index=False)
    people = {"participant_id": [f"sub-{n}" for n in range(10)], "group": ["=well", "$ill^$"] * 5}
    pd.DataFrame(people).assign(age=rng.uniform(20, 40, 10)).to_csv("people.csv", index=False)


def test_groups_of_region_time_series_are_compared(shell, regions):
    words = "--compare group --covariates age --participants people.csv --n-permutations 199"
    record = shell.run(f"brain sub-*.tsv -k 2 {words}")
    assert {"path": "people.csv", "sha256": ANY} in record["inputs"]
    best = pd.read_table(shell.out / "comparison.tsv").iloc[0]
    assert (best["measure"], best["n"], best["n_reference"]) == ("connectivity", 5, 5)
    assert best["p_corrected"] < 0.05
    assert "adjusting for age, by two-sided t-tests with 199 permutations" in shell.report
    assert "reduced in time" in shell.report
    assert "<td>area " in shell.report
    folder = shell.out / "sub-0/func"
    assert recovery_of_regions(shell.out / "networks_regions.tsv") > 0.9
    assert recovery_of_regions(folder / "sub-0_desc-networks_components.tsv") > 0.85
    courses = pd.concat(map(pd.read_table, shell.out.glob("sub-0/ses-?/func/*_timeseries.tsv")))
    assert len(courses) == 2 * N_VOLUMES
    matrix = pd.read_table(
        folder / "sub-0_stat-pearsoncorrelation_desc-networks_relmat.tsv", index_col="Node"
    )
    pd.testing.assert_frame_equal(matrix, courses.corr(), check_names=False, atol=1e-5)
    amplitudes = pd.read_table(folder / "sub-0_desc-networks_amplitudes.tsv")["amplitude"]
    np.testing.assert_allclose(amplitudes, courses.std(), rtol=1e-5)
    everyone = pd.read_table(shell.out / "connectivity.tsv", index_col=0)
    assert everyone.loc["sub-0", "network_0_1"] == pytest.approx(matrix.iloc[0, 1], abs=1e-6)

    write_volume("atlas.nii.gz", 1 + np.arange(256)[None] // 8)
    write_volume("truth.nii.gz", MAPS)
    shell.run("brain sub-[12]*.tsv -k 2 --labels-img atlas.nii.gz --templates truth.nii.gz --overwrite")
    assert recovery(volume_maps(shell)) > 0.85
    assert pd.read_table(shell.out / "matches.tsv")["matched"].all()
    assert sorted(path.name for path in shell.out.glob("sub-*")) == ["sub-1", "sub-2"]


def test_sessions_and_maps_are_compared_within_subjects(shell, regions):
    for number in range(10):
        rows = series(100 + number)[:, ::8]
        rows[:, -1] += 0.8 * (rows[:, :5].mean(axis=1) - 100)
        table = pd.read_table(f"sub-{number}_ses-a_timeseries.tsv")
        pd.DataFrame(rows, columns=table.columns).to_csv(
            f"sub-{number}_ses-z_timeseries.tsv", sep="\t", index=False
        )
        Path(f"sub-{number}").mkdir()
        Path(f"sub-{number}/sub-{number}_sessions.tsv").write_text(
            "session_id\tphase\nses-a\tpre\nses-z\tpost\n"
        )
    words = "--within phase --compare group --participants people.csv --compare-maps --n-permutations 199"
    record = shell.run(f"brain sub-?_ses-[az]*.tsv -k 2 --no-subject-maps {words}")
    assert {"path": "sub-0/sub-0_sessions.tsv", "sha256": ANY} in record["inputs"]
    assert set(pd.read_table(shell.out / "comparison.tsv")["term"]) == {"between", "within", "interaction"}
    best = pd.read_table(shell.out / "map_comparison_clusters.tsv").query("effect > 0").iloc[0]
    assert best[["term", "level", "region"]].tolist() == ["within", "post", table.columns[-1]]
    assert "compared by phase between pre and post within 10 subjects" in shell.report
    assert "Differences in maps" in shell.report


def recovery_of_regions(path):
    return np.corrcoef(MAPS[:, ::8], pd.read_table(path))[:2, 2:].max(axis=1).min()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("sub-*.tsv --participants people.csv", "needs --compare"),
        ("sub-*.tsv --compare group", "--participants"),
        ("sub-*.tsv --participants people.csv --compare group --covariates age,sex", "named 'sex'"),
        ("sub-*.tsv --participants people.csv --compare group --covariates mean_fd", "motion parameters"),
        ("sub-*.tsv --within task", "'task' is not known for each run"),
        ("sub-*.tsv --compare-maps", "needs --compare or --within"),
        ("run*.nii.gz --participants people.csv --compare group", "whose run it is"),
    ],
)
def test_a_comparison_is_checked_before_the_fit(shell, regions, runs, monkeypatch, words, message):
    monkeypatch.setattr(msc.BrainNetworks, "fit", lambda *args, **kwargs: pytest.fail("The fit was started."))
    assert message in shell.refuse(f"brain {words}")


def test_plain_files_are_named_by_the_table_of_participants(shell, regions):
    for number in range(10):
        Path(f"sub-{number}_ses-a_timeseries.tsv").rename(f"{number}_rest.tsv")
    words = "--compare age --participants people.csv --n-permutations 20 --no-subject-maps --n-reduced none"
    files = shell.run(f"brain ?_rest.tsv -k 2 {words} --connectivity partial")["files"]
    assert "sub-7/func/sub-7_stat-partialcorrelation_desc-networks_relmat.tsv" in files
    assert not any("components" in name for name in files)
    assert "regressed on age in 10 subjects" in shell.report
    assert "reduced in time" not in shell.report


def test_one_label_in_two_folders_is_not_pooled_silently(shell, regions):
    for number, folder in enumerate(("well", "ill"), 1):
        Path(folder).mkdir()
        Path(f"sub-{number}_ses-a_timeseries.tsv").rename(f"{folder}/subject01.tsv")
    assert "share the label 01" in " ".join(shell.run("brain *ll/*.tsv -k 2 --no-subject-maps")["warnings"])


def test_another_data_set_keeps_its_description(shell, runs):
    shell.out.mkdir()
    (shell.out / "dataset_description.json").write_text('{"Name": "raw"}')
    assert "another BIDS data set" in shell.refuse(f"{BRAIN} run2.nii.gz --overwrite")


def test_real_runs(shell, data_dir):
    haxby = data_dir / "brain/haxby"
    options = ("--mask", haxby / "mask_1slice.nii.gz", "--events", haxby / "run0[12]*events.tsv")
    shell.run("brain -k 6 --high-pass 0.008 --hrf-model none", haxby / "run0[12]*1slice.nii.gz", *options)
    events = pd.read_table(shell.out / "events.tsv")
    assert events["correlation"][0] > 0.6
    assert "convolved" not in shell.report
