from itertools import pairwise
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from nibabel.cifti2 import BrainModelAxis
from nilearn.mass_univariate import permuted_ols
from nilearn.surface import InMemoryMesh, PolyMesh
from scipy import ndimage, stats

import mscapps as msc
from mscapps.brain.compare.clusters import find_clusters
from mscapps.brain.compare.design import Question, plan
from mscapps.brain.compare.maps import compare_maps, compare_values
from mscapps.brain.compare.participants import Participants
from mscapps.brain.compare.tfce import tfce, voxel_neighbours
from mscapps.brain.plot.map_differences import map_differences
from mscapps.brain.read.opening import gather_runs
from mscapps.brain.spaces import Grayordinates, Hemispheres

LABELS = [f"{number:02}" for number in range(16)]
PEOPLE = pd.DataFrame({"group": ["control", "patient"] * 8, "age": np.arange(16.0) % 5 + 20.5}, LABELS)


@pytest.fixture(scope="module")
def study(toy):
    """In patients, the first network reaches 16 voxels further."""
    wider = toy.maps.copy()
    wider[0, 240:] = 0.6
    runs = [toy.run(60, seed, maps=wider if seed % 2 else None) for seed in range(16)]
    imgs = [run.img for run in runs]
    nets = toy.nets().fit(imgs)
    network = int(toy.correlations(toy.maps[:1], nets.components_).argmax())
    result = compare_maps(nets, imgs, PEOPLE, "group", LABELS, covariates="age", n_permutations=199)
    return SimpleNamespace(nets=nets, imgs=imgs, runs=runs, network=network, result=result)


def test_a_planted_difference_is_found_where_it_is(toy, study, tmp_path):
    result = study.result
    assert np.argwhere(result.p_corrected <= 0.05).tolist() == [[study.network, v] for v in range(240, 256)]
    (cluster,) = result.clusters.to_dict("records")
    assert (cluster["network"], cluster["size"], cluster["group"], cluster["x"]) == (
        study.network,
        16,
        "patient",
        12,
    )
    assert result.effect[study.network, 240:].mean() == pytest.approx(0.6, abs=0.1)
    result.save(tmp_path)
    logp = nib.load(tmp_path / "map_comparison_logp.nii.gz").get_fdata()
    np.testing.assert_allclose(10 ** -logp[toy.mask].T, result.p_corrected, rtol=1e-5)
    assert not logp[~toy.mask].any()
    assert pd.read_table(tmp_path / "map_comparison.tsv")["p_corrected"].idxmin() == study.network


def test_t_is_nilearns_and_the_correction_spans_the_networks(study):
    maps = np.array([study.nets._subject_model.unshrunk(gather_runs(img, None, None)) for img in study.imgs])
    expected = permuted_ols(
        np.arange(16.0) % 2,
        maps.reshape(16, -1).astype(float),
        PEOPLE[["age"]].to_numpy(),
        n_perm=999,
        random_state=0,
    )
    plain = compare_maps(
        study.nets, study.imgs, PEOPLE, "group", LABELS, covariates="age", tfce=False, n_permutations=999
    )
    for result in (plain, study.result):
        np.testing.assert_allclose(result.t.ravel(), expected["t"][0], atol=1e-5)
    np.testing.assert_allclose(plain.p_corrected.ravel(), 10 ** -expected["logp_max_t"][0], atol=0.07)


def test_tfce_is_the_integral_over_all_heights():
    rng = np.random.default_rng(0)
    mask = rng.random((6, 7, 5)) < 0.9
    volume = ndimage.gaussian_filter(rng.normal(size=mask.shape), 0.8) * mask
    heights = np.r_[0, np.sort(np.abs(volume[mask]))]
    expected = np.zeros(mask.shape)
    for low, high in pairwise(heights):
        for sign in (1, -1):
            labels = ndimage.label(sign * volume >= high)[0]
            expected += (labels > 0) * np.sqrt(np.bincount(labels.ravel())[labels]) * (high**3 - low**3) / 3
    np.testing.assert_allclose(tfce(volume[mask], voxel_neighbours(mask)), expected[mask])


def test_tfce_holds_its_level(study):
    rng, design = np.random.default_rng(0), plan(Participants(PEOPLE), LABELS, Question("group", ["age"]))
    draws = (rng.normal(size=(16, 3, 256)) + PEOPLE["age"].to_numpy()[:, None, None] for _ in range(100))
    least = [
        compare_values(study.nets, values, design, [0, 1, 2], True, 20, rng).p_corrected.min()
        for values in draws
    ]
    assert np.mean(least) == pytest.approx(11 / 21, abs=0.09)
    assert np.sum(np.array(least) <= 0.05) <= 11


def test_volumes_are_compared_within_subjects(study):
    design = {"subjects": np.arange(16) // 2, "within": ["off", "on"] * 8, "networks": study.network}
    result = compare_maps(study.nets, study.imgs, n_permutations=199, **design)
    assert result.clusters[["term", "level", "x"]].to_numpy().tolist() == [["within", "on", 12]]
    assert result.clusters["size"][0] == np.sum(result.p_corrected[0, 240:] <= 0.05) >= 14
    maps = np.array([study.nets._subject_model.unshrunk(gather_runs(img, None, None)) for img in study.imgs])
    np.testing.assert_allclose(
        result.t[0], stats.ttest_rel(maps[1::2], maps[::2])[0][study.network], atol=1e-3
    )


def test_regions_are_named_and_one_that_a_subject_lacks_is_not_tested(toy, study):
    tables = [pd.DataFrame(run.series[:, 7::8]).add_prefix("area ") for run in study.runs]
    nets = toy.nets(mask=None).fit(tables)
    nets.artefacts_ = np.arange(3) != nets.components_[:, 0].argmax()
    tables[3].iloc[:, 5] = np.nan
    with pytest.warns(UserWarning, match="1 of 32 tests were not made"):
        result = compare_maps(nets, tables, PEOPLE, "group", LABELS, n_permutations=199)
    assert set(result.clusters["region"]) == {"area 30", "area 31"}
    with pytest.raises(ValueError, match="TFCE needs volumes"):
        compare_maps(nets, tables, PEOPLE, "group", LABELS, tfce=True)


def test_clusters_follow_a_mesh_and_otherwise_a_structure():
    strip = InMemoryMesh(np.random.default_rng(0).random((8, 3)), np.arange(6)[:, None] + np.arange(3))
    t = np.r_[np.zeros(8), 5, 6, 0, 0, 0, 7, 0, 0]
    sizes = {"left": 8, "right": 8}
    cifti = BrainModelAxis.from_mask(np.ones(8), "cortex_left") + BrainModelAxis.from_mask(
        np.ones(8), "cortex_right"
    )
    for space, expected in (
        (Hemispheres(sizes, PolyMesh(strip, strip)), [(1, "right", 5), (2, "right", 1)]),
        (Hemispheres(sizes), [(3, "right", 5)]),
        (Grayordinates(cifti), [(3, "cortex_right", 13)]),
    ):
        found = find_clusters(space, np.ones(16, bool), t, t, np.where(t > 0, 0.01, 1))
        assert [(row["size"], row["structure"], row["index"]) for row in found] == expected


def test_the_figure_shows_what_passed_and_says_when_nothing_did(study):
    title = map_differences(study.result, kind="profile", show=False).get_title()
    assert title == f"Network {study.network}: t where p ≤ 0.05\npatient minus control"
    assert (
        "none significant" in map_differences(study.result, (study.network + 1) % 3, show=False).get_title()
    )
    plt.close("all")


def test_the_design_is_checked_before_any_run_is_read(study, monkeypatch):
    monkeypatch.setattr(
        msc.BrainNetworks, "_subject_model", property(lambda _: pytest.fail("Runs were read."))
    )
    with pytest.raises(ValueError, match="named 'diagnosis'"):
        compare_maps(study.nets, study.imgs, PEOPLE, "diagnosis", LABELS)
