import inspect

import nibabel as nib
import numpy as np
import pytest
from nilearn.decomposition import CanICA, DictLearning
from nilearn.image import iter_img
from sklearn.base import clone

import mscapps as msc

OURS, *THEIRS = (inspect.signature(kind).parameters for kind in (msc.tl.BrainNetworks, DictLearning, CanICA))


def test_takes_every_argument_that_the_peers_share():
    assert THEIRS[0].keys() & THEIRS[1].keys() <= OURS.keys()


@pytest.mark.parametrize("name", sorted((THEIRS[0].keys() | THEIRS[1].keys()) - OURS.keys()))
def test_arguments_without_a_meaning_get_advice(name):
    with pytest.raises(TypeError, match=rf"Leave them out\.\n{name}: \w"):
        msc.BrainNetworks(**{name: 1})
    with pytest.raises(ValueError, match=rf"{name}: \w"):
        msc.BrainNetworks().set_params(**{name: 1})


def test_a_misspelt_argument_is_refused():
    with pytest.raises(TypeError, match="'n_compnents'"):
        msc.BrainNetworks(n_compnents=3)


@pytest.mark.parametrize("n_runs", [1, 2])
def test_the_fit_starts_from_given_maps(toy, n_runs, tmp_path):
    apart = np.repeat(np.eye(3), [86, 85, 85], axis=1)
    imgs = [toy.run(seed=seed, maps=apart).img for seed in range(n_runs)]
    for k in (0, 2):
        # One atom could settle on any network, so only the start decides.
        volume = np.zeros(toy.mask.shape)
        volume[toy.mask] = -apart[k]
        nets = toy.nets(1, dict_init=nib.Nifti1Image(volume, toy.affine)).fit(imgs)
        assert toy.correlations(nets.components_, apart).argmax() == k
    nets.save(tmp_path / "nets.msc")
    assert msc.load(tmp_path / "nets.msc")._fitted.record.given_start


def test_first_maps_come_in_any_form(toy, run, nets, tmp_path):
    nets.components_img_.to_filename(tmp_path / "maps.nii.gz")
    forms = nets.components_, tmp_path / "maps.nii.gz", list(iter_img(nets.components_img_))
    first, *others = (clone(nets).set_params(dict_init=form).fit(run.img) for form in forms)
    for other in others:
        np.testing.assert_allclose(other.components_, first.components_, atol=1e-3)


@pytest.mark.parametrize(
    ("n_components", "maps", "message"),
    [
        (4, np.ones((3, 256)), "set n_components=3"),
        ("auto", np.ones((3, 256)), "fixes the number"),
        (3, np.ones((3, 200)), "200 columns, but 256 voxels"),
        (3, np.eye(3, 256, k=254), "Map 2 of dict_init is empty"),
    ],
)
def test_first_maps_that_do_not_fit(toy, run, n_components, maps, message):
    with pytest.raises(ValueError, match=message):
        toy.nets(n_components, dict_init=maps).fit(run.img)


def test_several_starts(toy, run):
    nets = toy.nets(n_init=3).fit(run.img)
    assert nets._fitted.record.n_starts == 3
    assert toy.recovery(nets.components_) > 0.97


def test_the_maps_masker_regresses_on_the_latest_maps(toy, run):
    nets = toy.nets(2, sparsity=2).fit(run.img)
    assert nets.maps_masker_.n_elements_ == nets.n_elements_ == 2
    nets.set_params(n_components=3).fit(run.img)
    cleaned = nets.masker_.inverse_transform(nets.masker_.transform(run.img))
    np.testing.assert_allclose(nets.maps_masker_.transform(cleaned), nets.time_courses_[0], atol=1e-3)
    assert not hasattr(toy.nets(), "maps_masker_")
