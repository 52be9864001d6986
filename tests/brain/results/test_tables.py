import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix

import mscapps as msc


def volume(toy, rows):
    values = np.zeros((*toy.mask.shape, len(rows)), np.float32)
    values[toy.mask] = np.transpose(rows)
    return values


def test_matching_is_one_to_one(toy, nets):
    rows = [toy.maps[2], -toy.maps[1], toy.maps[0] + 0.8 * toy.maps[1], toy.maps[0]]
    table = msc.tl.match_networks(nets, toy.image(volume(toy, rows)))
    assert table["network"].tolist() == [2, 1, pd.NA, 0]
    assert table["sign"].tolist() == [1, -1, pd.NA, 1]
    assert table["correlation"][3] == pytest.approx(np.corrcoef(rows[3], nets.components_[0])[0, 1])
    covered = nets.components_[0] > nets.components_[0].max() / 4
    assert table["dice"][3] == pytest.approx(2 * covered[:110].sum() / (covered.sum() + 110))


def test_labels_on_another_grid_with_their_names(toy, nets, tmp_path):
    labels = volume(toy, [np.select([toy.maps[0] > 0, toy.maps[2] > 0], [3, 9])])[..., 0]
    halved = toy.affine @ nib.affines.from_matvec(np.eye(3) / 2, [-0.25] * 3)
    atlas = nib.Nifti1Image(np.kron(labels, np.ones((2, 2, 2))), halved)
    (tmp_path / "names.txt").write_text("=one\r\n@two\r\n", encoding="utf-16")
    for names in (tmp_path / "names.txt", ["Background", "=one", "@two"], {9: "@two", 3: "=one"}):
        table = msc.tl.match_networks(nets, atlas, names=names, save=tmp_path / "table.csv")
        assert table[["template", "network"]].to_numpy().tolist() == [["=one", 0], ["@two", 2]]
    assert table["dice"].min() > 0.95
    assert pd.read_csv(tmp_path / "table.csv")["template"].tolist() == ["'=one", "'@two"]
    assert len(msc.tl.match_networks(nets, atlas, labels=False)) == 1
    with pytest.raises(ValueError, match=r"2 templates but 1 name\."):
        msc.tl.match_networks(nets, atlas, names=["one"])
    with pytest.raises(ValueError, match="No template overlaps"):
        msc.tl.match_networks(nets, nib.Nifti1Image(labels, toy.affine + 900 * np.eye(4, k=3)))
    with pytest.raises(ValueError, match="fit method"):
        msc.tl.match_networks(toy.nets(), atlas)


@pytest.fixture(scope="module")
def task(toy):
    events = pd.DataFrame(
        {"onset": [10.0, 45, 90, 130], "duration": [12.0, 9, 12, 9], "trial_type": ["$a^$", "_b"] * 2}
    )
    named = events.assign(trial_type=["a", "b"] * 2)
    design = make_first_level_design_matrix(np.arange(80) * 2.0, named, "spm", None)
    run, kept = toy.run(maps=toy.maps * [[1], [0], [1]]), np.r_[2:40, 44:80]
    run.data[toy.mask] += 3 * np.outer(toy.maps[1], design["a"])
    return toy.nets().fit(toy.image(run.data), sample_mask=kept), events, design.iloc[kept]


def test_events_against_nilearns_design_matrix(toy, task, tmp_path):
    nets, events, design = task
    path = tmp_path / "events.tsv"
    events.reindex(range(5)).assign(response_time=np.nan).to_csv(path, sep="\t", na_rep="n/a", index=False)
    path.write_text(path.read_text().replace("trial_type", "Trial Type"))
    with pytest.warns(UserWarning, match="1 event.* without an onset"):
        table = msc.tl.match_events(nets, path)
    pd.testing.assert_frame_equal(table, msc.tl.match_events(nets, [events]))
    assert table["condition"].unique().tolist() == ["(all events)", "$a^$", "_b"]
    best = table.query("rank == 1").iloc[1]
    assert best["network"] == toy.correlations(toy.maps[1:2], nets.components_).argmax()
    expected = np.corrcoef(design["a"], nets.time_courses_[0][:, best["network"]])[0, 1]
    assert best["correlation"] == pytest.approx(expected)
    assert expected > 0.9
    times = design.index.to_numpy()
    box = ((times >= 10) & (times < 22)) | ((times >= 90) & (times < 102))
    plain = (
        msc.tl.match_events(nets, events, hrf_model=None).query("condition == '$a^$'").sort_values("network")
    )
    np.testing.assert_allclose(plain["correlation"], toy.correlations([box], nets.time_courses_[0].T)[0])


def test_events_that_cannot_be_used(toy, run, task):
    nets, events, _ = task
    for bad, message in (
        (events.drop(columns="onset"), "no column 'onset'"),
        (events.assign(onset=1000 * events["onset"]), "in seconds"),
        (events.assign(duration=-1), "negative duration"),
        ([events, events], "given for 2"),
    ):
        with pytest.raises(ValueError, match=message):
            msc.tl.match_events(nets, bad)
    with pytest.raises(ValueError, match="Pass t_r"):
        msc.tl.match_events(toy.nets().fit(toy.image(run.data, step=0)), events)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"duration": 500}, "typically last 500 s.*milliseconds"),
        ({"onset": 30.0 * np.arange(10)}, "Of the 10 events of run 0, 4 lie outside its 158 s"),
        ({"trial_type": ["FACE", *["face"] * 9]}, "differ only in case.*'FACE', 'face'"),
    ],
)
def test_events_that_hardly_fit_the_run_or_each_other_are_warned_of(nets, change, words):
    events = pd.DataFrame({"onset": 15.0 * np.arange(10), "duration": 5, "trial_type": "face"})
    with pytest.warns(UserWarning, match=words):
        msc.tl.match_events(nets, events.assign(**change))
    with pytest.raises(ValueError, match="few or none of its 10 events last until its start"):
        msc.tl.match_events(nets, events.assign(onset=events["onset"] - 500))
