import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import mscapps as msc


@pytest.fixture(scope="module")
def shifted(toy):
    """The two weakest networks, the weakest first, each displaced by a quarter of its length."""
    return np.roll(toy.maps[[2, 1]], 22, axis=1)


@pytest.mark.parametrize("options", [{}, {"positive_code": False}, {"n_runs": 3}])
def test_components_follow_their_templates_in_order_and_adapt(toy, shifted, options):
    options = dict(options)
    runs = [toy.run(80, seed).img for seed in range(options.pop("n_runs", 1))]
    nets = toy.nets(templates=shifted, template_names=["weak", "middle"], **options).fit(runs)
    to_truth = toy.correlations(nets.components_, toy.maps[[2, 1, 0]]).diagonal()
    assert (to_truth[:2] > toy.correlations(shifted, toy.maps[[2, 1]]).diagonal() + 0.2).all()
    assert to_truth.min() > 0.85
    assert nets.names_ == ["weak", "middle", "network 2"]
    probability = nets.probability_img_.get_fdata()[toy.mask].T
    # A template that overlaps a second network draws some of it in, so only the order is tested.
    assert toy.correlations(probability, toy.maps[[2, 1, 0]]).argmax(axis=1).tolist() == [0, 1, 2]
    assert (nets.components_.min() >= 0) == options.get("positive_code", True)


def test_an_image_of_labels_guides_volumes_and_regions_and_is_saved(toy, run, tmp_path):
    labels, regions = np.zeros((2, *toy.mask.shape), np.int16)
    labels[toy.mask], regions[toy.mask] = np.repeat([9, 4, 2], [90, 80, 86]), np.arange(1, 257)
    given = {"templates": nib.Nifti1Image(labels, toy.affine), "template_names": {2: "c", 4: "b", 9: "a"}}
    in_volume = toy.nets(**given).fit(run.img)
    in_regions = toy.nets(mask=None, labels_img=nib.Nifti1Image(regions, toy.affine), **given).fit(run.series)
    in_regions.save(tmp_path / "nets.msc")
    for nets in (in_volume, msc.load(tmp_path / "nets.msc")):
        assert nets.names_ == ["c", "b", "a"]
        assert toy.correlations(nets.components_, toy.maps[::-1]).diagonal().min() > 0.9


def test_a_table_of_templates_is_matched_by_its_columns_and_named_by_its_rows(toy, run):
    columns = [f"area {k}" for k in range(256)]
    templates = pd.DataFrame(toy.maps, ["a", "b", "c"], columns).iloc[:, ::-1]
    nets = toy.nets(mask=None, templates=templates).fit(pd.DataFrame(run.series, columns=columns))
    assert nets.names_ == ["a", "b", "c"]
    assert toy.correlations(nets.components_, toy.maps).diagonal().min() > 0.9


def test_a_template_that_the_data_lack_does_not_take_a_network(toy, run):
    templates = np.vstack([np.arange(256) % 4 == 0, toy.maps[0]])
    nets = toy.nets(4, templates=templates, sparsity=2).fit(run.img)
    assert toy.correlations(nets.components_[:2], templates).argmax(axis=1).tolist() == [0, 1]
    assert toy.recovery(nets.components_[1:]) > 0.9


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"n_components": 1}, "counts the 2 templates.*2 or more"),
        ({"n_components": "auto"}, "must be a number"),
        ({"dict_init": np.ones((3, 256))}, "Leave dict_init out"),
        ({"stability": True}, "stability"),
        ({"template_names": ["a"]}, "2 templates but 1 name"),
        ({"templates": None, "template_names": ["a"]}, "Give both"),
        ({"templates": np.eye(2, 255)}, "255 columns, but 256 voxels"),
        ({"templates": np.eye(2, 256) * [[1], [0]]}, "no part of 1 template.*'template 1'"),
    ],
)
def test_templates_that_do_not_fit_are_refused(toy, run, shifted, options, words):
    with pytest.raises(ValueError, match=words):
        toy.nets(**{"templates": shifted} | options).fit(run.img)
