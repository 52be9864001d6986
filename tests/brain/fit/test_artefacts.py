from copy import deepcopy
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.affines import apply_affine
from nilearn import datasets
from nilearn.masking import apply_mask, unmask
from scipy import ndimage

import mscapps as msc
from mscapps.brain.fit.anatomy import anatomy_of, pipeline_tissues
from mscapps.brain.fit.artefacts import Evidence, with_time
from mscapps.brain.fit.time_features import RunQuality
from mscapps.brain.read.motion import read_motion
from mscapps.brain.spaces import Grid

# The last of these networks is the thalamus, which borders on the ventricles and the cisterns.
NETWORKS = [(15, -85, 5), (45, -20, 50), (10, -18, 6)]
KINDS = ["in the brainstem", "rim around", "white matter", "thinner across slices", "power above 0.1 Hz"]


@pytest.fixture(scope="module")
def brain(toy):
    """Three networks and five artefacts, each of which only one feature gives away."""
    mask = datasets.load_mni152_brain_mask(8)
    inside = np.asarray(mask.dataobj) > 0
    points = apply_affine(mask.affine, np.argwhere(inside))

    def blobs(centre):
        mirrored = np.column_stack([np.abs(points[:, 0]), points[:, 1:]])
        return np.exp(-np.sum((mirrored - centre) ** 2, axis=1) / 200)

    shares = anatomy_of(Grid(inside.shape, mask.affine), inside, None).shares
    rim = ndimage.distance_transform_edt(inside)[inside] <= 1
    slices = np.argwhere(inside)[:, 2] == 13
    artefacts = [blobs((6, -22, -20)), rim, shares["white_matter"] > 0.9, slices, blobs((45, 30, 15))]
    maps = np.array([*map(blobs, NETWORKS), *artefacts])
    rng = np.random.default_rng(0)
    courses = ndimage.gaussian_filter1d(rng.normal(size=(100, 8)), 1, axis=0)
    courses[:, 7] = np.sin(2.5 * np.arange(100))
    series = 100 + 3 * (courses / courses.std(axis=0)) @ maps + rng.normal(size=(100, len(points)))
    img = unmask(series.astype(np.float32), mask)
    nets = toy.nets(8, mask=mask, sparsity=3, t_r=2, standardize=False).fit(img)
    own = toy.correlations(maps, nets.components_).argmax(axis=1)
    return SimpleNamespace(mask=mask, maps=maps, nets=nets, own=own)


def test_each_kind_of_artefact_is_flagged_with_its_reason_and_no_network_is(brain, capsys):
    assert brain.nets.artefacts_[brain.own].tolist() == [False] * 3 + [True] * 5
    reasons = msc.tl.find_artefacts(deepcopy(brain.nets))["reason"][brain.own[3:]]
    assert all(kind in reason for kind, reason in zip(KINDS, reasons, strict=True))
    assert "not measured: motion (for want of named motion parameters)." in capsys.readouterr().err


def test_an_overruled_verdict_survives_saving_and_judging_again(brain, tmp_path):
    nets = deepcopy(brain.nets)
    nets.artefacts_[brain.own[[0, 3]]] = True, False
    nets.save(tmp_path / "nets.msc")
    table = msc.tl.find_artefacts(msc.load(tmp_path / "nets.msc")).loc[brain.own[[0, 3, 4]]]
    assert table["artefact"].tolist() == [True, False, True]
    assert table["reason"].str.startswith("set by the user").tolist() == [True, True, False]


def test_artefacts_get_no_name_and_come_last(brain):
    nets = deepcopy(brain.nets)
    templates = unmask(np.array([brain.maps[0] + brain.maps[1], brain.maps[3]]), brain.mask)
    known = {"templates": templates, "names": ["Cortex", "Cerebellum"]}
    assert msc.tl.match_networks(nets, **known)["matched"].tolist() == [True, False]
    msc.tl.name_networks(nets, **known)
    assert [k for k, name in enumerate(nets.names_) if name == "Cortex"] == sorted(brain.own[:2])
    assert "Cerebellum" not in nets.names_
    titles = [panel.get_title() for panel in msc.pl.networks(nets, kind="profile", show=False)]
    assert [title.split()[0] for title in titles] == ["Network"] * 3 + ["Artefact"] * 5
    assert sum(": Cortex, peak" in title for title in titles) == 2


def test_given_tissues_replace_the_template(brain):
    nets = deepcopy(brain.nets)
    white = unmask((brain.maps[0] > 0.2).astype(np.float32), brain.mask)
    msc.tl.find_artefacts(nets, tissues={"white_matter": white})
    assert nets.artefacts_[brain.own[[0, 5]]].tolist() == [True, False]
    before = nets.artefacts_.copy()
    with pytest.raises(ValueError, match="not one map of probabilities"):
        msc.tl.find_artefacts(nets, tissues={"csf": unmask(3 * brain.maps[0], brain.mask)})
    with pytest.raises(ValueError, match="white_matter"):
        msc.tl.find_artefacts(nets, tissues={"grey": white})
    np.testing.assert_array_equal(nets.artefacts_, before)


def test_a_brain_in_another_space_is_not_judged_by_the_template(brain):
    inside, moved = np.asarray(brain.mask.dataobj) > 0, brain.mask.affine.copy()
    moved[:3] *= 0.88
    assert list(anatomy_of(Grid(inside.shape, moved), inside, None).shares) == ["edge"]


def test_segmentations_are_found_in_the_space_of_the_runs(tmp_path):
    anat = tmp_path / "sub-01/anat"
    anat.mkdir(parents=True)
    for middle in (
        "label-WM",
        "space-A_label-WM",
        "space-B_label-WM",
        "space-B_label-CSF",
        "space-B_label-GM",
    ):
        (anat / f"sub-01_{middle}_probseg.nii.gz").touch()

    def found(space):
        run = tmp_path / f"sub-01/ses-1/func/sub-01_ses-1_space-{space}_desc-preproc_bold.nii.gz"
        return {
            name: [path.name[7:-15] for path in paths] for name, paths in pipeline_tissues([run] * 2).items()
        }

    assert found("B") == {"white_matter": ["space-B_label-WM"], "csf": ["space-B_label-CSF"]}
    assert found("T1w") == {"white_matter": ["label-WM"]}
    assert pipeline_tissues([nib.Nifti1Image(np.ones((2, 2, 2)), np.eye(4))]) == {}


def judged(courses, t_r, table=None):
    run = RunQuality("a", np.arange(len(courses)), len(courses), table and read_motion(pd.DataFrame(table)))
    return with_time(Evidence(), [courses], [run], np.array([t_r])).verdicts(courses.shape[1], 0)


@pytest.mark.parametrize(("n_volumes", "t_r"), [(20, 2.0), (60, 2.0), (300, 2.0), (100, 0.7), (600, 0.7)])
def test_a_white_time_course_alone_is_no_artefact(n_volumes, t_r):
    assert not judged(np.random.default_rng(0).normal(size=(n_volumes, 200)), t_r).any()


def test_motion_blames_a_component_only_if_it_stands_out():
    rng = np.random.default_rng(0)
    jerks = (rng.random(200) < 0.1) * 1.0
    courses = ndimage.gaussian_filter1d(rng.normal(size=(200, 5)), 2, axis=0)
    table = {"framewise_displacement": jerks}
    assert judged(courses + 3 * np.outer(jerks, np.eye(5)[0]), np.nan, table).tolist() == [True] + [False] * 4
    assert not judged(courses + 3 * jerks[:, None], np.nan, table).any()
    assert not judged(courses + 3 * np.outer(jerks, np.eye(5)[0]), np.nan, {"task": jerks}).any()


def test_clusters_are_found_in_millimetres_and_labelled(brain):
    nets, sides = brain.nets, np.ones((20, 30, 30), np.int16)
    sides[10:] = 2
    atlas = nib.Nifti1Image(sides, nib.affines.from_matvec(8 * np.eye(3), [-76, -120, -100]))
    table = msc.tl.network_clusters(nets, atlas, names=["left", "right"])
    assert set(table["network"]) == set(brain.own[:3])
    motor = table[table["network"] == brain.own[1]].sort_values("x")
    np.testing.assert_allclose(motor[["x", "y", "z"]], [(-45, -20, 50), (45, -20, 50)], atol=8)
    assert motor["label"].tolist() == ["left", "right"]
    assert motor["peak"].max() == nets.components_[brain.own[1]].max()
    probability = np.sort(apply_mask(nets.probability_img_, brain.mask)[brain.own[1]])[::-1]
    within_rate = np.cumsum(1 - probability) / np.arange(1, len(probability) + 1) <= 0.01
    everything = msc.tl.network_clusters(nets, which=brain.own[1], fdr=0.01, min_size=0)
    assert everything["size"].sum() == 8**3 * np.sum(within_rate & (probability > 0.5))
    assert len(msc.pl.networks(nets, brain.own[:2], fdr=0.05, kind="profile", show=False)) == 2
