import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import mscapps as msc


@pytest.mark.parametrize("sigma", [0, 1])
@pytest.mark.filterwarnings("ignore:.*maps are empty")
def test_noise_has_no_clusters_even_if_it_is_smooth(toy, sigma, capsys):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(16, 16, 12, 80)), [sigma] * 3 + [0])
    nets = toy.nets(mask=toy.image(np.ones(noise.shape[:3]))).fit(toy.image(100 + noise))
    table = msc.tl.network_clusters(nets, min_size=0)
    assert table.empty
    assert {"network", "cluster", "size", "peak", "label"} <= set(table.columns)
    assert "Nothing passes a false discovery rate of 0.05 in network 0, 1, 2." in capsys.readouterr().err
    # Smooth noise is where the probabilities alone mislead.
    assert sigma == 0 or nets.probability_img_.get_fdata().max() > 0.95


def test_both_signs_of_a_map_have_clusters(toy):
    maps = toy.maps.copy()
    maps[0, 224:] = -1
    nets = toy.nets(positive_code=False).fit(toy.run(maps=maps).img)
    table = msc.tl.network_clusters(nets, which=toy.correlations(maps[:1], nets.components_).argmax())
    assert table["cluster"].tolist() == [1, 2]
    assert np.sign(table["peak"]).tolist() == [1, -1]
    np.testing.assert_allclose(table["size"], [110 * 64, 32 * 64], rtol=0.1)


def test_regions_have_clusters_only_on_an_atlas(toy, run):
    labels = np.zeros(toy.mask.shape, np.int16)
    labels[toy.mask] = np.arange(1, 257)
    atlas = nib.Nifti1Image(labels, toy.affine)
    table = msc.tl.network_clusters(toy.nets(mask=None, labels_img=atlas).fit(run.series), atlas)
    np.testing.assert_allclose(sorted(table["size"] / 64), [80, 100, 110], atol=4)
    assert table["label"].str.fullmatch(r"label \d+").all()
    with pytest.raises(ValueError, match=r"measured in a volume.*labels_img"):
        msc.tl.network_clusters(toy.nets(mask=None).fit(run.series))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fdr": 5}, "fdr"),
        ({"n_peaks": 9}, "up to 4"),
        ({"names": ["a"]}, "Give both"),
        ({"which": 3}, "0 to 2"),
    ],
)
def test_bad_options_are_refused(nets, options, words):
    with pytest.raises(ValueError, match=words):
        msc.tl.network_clusters(nets, **options)
