"""The viewers' data for inputs of other kinds, checked without a browser."""

import anndata
import nibabel as nib
import numpy as np
import pytest
from nibabel.cifti2 import BrainModelAxis, SeriesAxis

import mscapps as msc
from mscapps.brain.report.card_maps import card_maps
from mscapps.tissue.report.viewer import viewer_part


@pytest.fixture(scope="module")
def fitted():
    section = msc.datasets.make_section(150, 60, n_regions=3, reads_per_spot=300, random_state=0)
    return msc.tl.fit(section, 3, copy=True, progress=False)


def mapped_genes(adata):
    data = viewer_part(adata, "msc", None).items[0].gather()
    return {one["title"]: one["bytes"].tolist() for one in data["measures"] if one["group"] == "Genes"}


def test_genes_are_mapped_alike_from_dense_and_backed_values_and_not_without_any(fitted, tmp_path):
    genes = mapped_genes(fitted)
    name = next(iter(genes))
    assert sorted(genes[name]) == sorted(fitted[:, name].to_df()[name])
    dense = fitted.copy()
    dense.X = fitted.to_df().to_numpy()
    assert mapped_genes(dense) == genes
    for number, adata in enumerate([fitted, dense]):
        adata.write_h5ad(tmp_path / f"{number}.h5ad")
        backed = anndata.read_h5ad(tmp_path / f"{number}.h5ad", backed="r")
        assert mapped_genes(backed) == genes
        backed.file.close()
    dense.X = None
    assert not mapped_genes(dense)


def test_the_subcortex_of_cifti_is_placed_by_its_voxels():
    # The voxels are listed out of order, and the first axis runs to the left.
    voxels = np.random.default_rng(0).permutation(np.argwhere(np.ones((4, 3, 3)))) + 2
    affine = np.diag([-2.0, 2, 2, 1])
    axis = BrainModelAxis.from_surface(np.arange(50), 50, "cortex_left") + BrainModelAxis(
        "thalamus_left", voxel=voxels, affine=affine, volume_shape=(8, 8, 8)
    )
    rng = np.random.default_rng(0)
    pattern = np.r_[np.zeros(50), np.full(36, 2.0)]
    pattern[60] = 6
    values = 100 + np.outer(rng.standard_normal(60), pattern) + rng.standard_normal((60, 86))
    image = nib.Cifti2Image(values.astype("f4"), (SeriesAxis(0, 2, 60), axis))
    options = {"smoothing_fwhm": None, "standardize": False, "random_state": 0, "n_jobs": 1}
    nets = msc.tl.BrainNetworks(1, sparsity=1, progress=False, **options).fit(image)
    volume = card_maps(nets, {"kind": "profile"})["volume"]
    peak = np.argwhere(volume["mask"])[np.abs(volume["levels"][0]).argmax()]
    np.testing.assert_allclose(np.array(volume["affine"]) @ [*peak, 1], voxels[10] * [-2, 2, 2])
