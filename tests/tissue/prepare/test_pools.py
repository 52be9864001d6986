import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import mscapps as msc
from mscapps.tissue.prepare.pools import Pools
from mscapps.tissue.prepare.signals import tissue_signals
from mscapps.tissue.spots.neighbours import Spots


@pytest.fixture(scope="module")
def shallow():
    return msc.datasets.make_section(1500, 150, n_regions=3, n_sections=2, reads_per_spot=60, random_state=0)


@pytest.mark.parametrize("size", [2, 7, 40])
def test_pools_are_even_compact_and_within_a_section_in_any_units(shallow, size):
    spots = Spots.of(shallow, "spatial", None)
    pools = Pools.of(spots, size)
    assert np.abs(pools.sizes - size).max() <= 1
    np.testing.assert_array_equal(pools.spots.sections[pools.label], spots.sections)
    from_centre = np.linalg.norm(spots.coords - pools.spots.coords[pools.label], axis=1)
    assert from_centre.mean() < 100 * 0.5 * np.sqrt(size)
    other = shallow[np.random.default_rng(0).permutation(shallow.n_obs)].copy()
    other.obsm["spatial"] = other.obsm["spatial"] * 0.0137 + 5
    np.testing.assert_array_equal(Pools.of(Spots.of(other, "spatial", None), size).label, pools.label)


@pytest.mark.parametrize("counts", [True, False])
def test_the_noise_among_spots_is_recovered_from_that_among_pools(shallow, counts):
    rng, adata = np.random.default_rng(0), shallow[:, :20].copy()
    adata.X = rng.poisson(rng.gamma(2, 1.5, adata.shape)) if counts else rng.normal(3, 0.5**0.5, adata.shape)
    spots = Spots.of(adata, "spatial", None)
    signals = tissue_signals(
        adata, spots, layer=None, counts=counts, size_factors=False, covariates=None, section_effects=False
    )
    noise = Pools.of(spots, 10).spot_noise(signals, np.full(20, 0.05))
    assert noise.mean() == pytest.approx(0.5, rel=0.05)


def test_a_pooled_fit_maps_every_spot_and_finds_the_regions(shallow):
    adata = msc.tl.fit(shallow, 3, pool=10, copy=True, progress=False)
    assert adata.uns["msc"]["params"]["pool"] == 10
    assert len(np.unique(adata.obsm["X_msc"][:, 0])) > 0.9 * adata.n_obs
    msc.tl.regions(adata, [2, 3, 4])
    assert adjusted_rand_score(adata.obs["true_region"], adata.obs["msc_region"]) > 0.85


@pytest.mark.parametrize("pool", [0, 2.5, 150])
def test_impossible_pools_are_refused(section, pool):
    with pytest.raises(ValueError, match="pool"):
        msc.tl.fit(section, 3, pool=pool)
