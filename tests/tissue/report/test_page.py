import anndata
import numpy as np
import pytest

import mscapps as msc


def small(seed=0):
    return msc.datasets.make_section(150, 60, n_regions=3, reads_per_spot=2000, random_state=seed)


@pytest.fixture(scope="module")
def reference():
    adata = small()
    adata.obs["necrosis"], adata.obs["constant"] = np.random.default_rng(0).random(adata.n_obs), 1.0
    msc.tl.fit(adata, 3, covariates=["necrosis", "constant"], n_top_genes=20, stability=1, progress=False)
    msc.tl.regions(adata, [2, 3], progress=False)
    return adata


def test_the_methods_follow_the_fit(reported):
    adata = small()
    with pytest.warns(match="converge"):
        msc.tl.fit(adata, 3, preset="paper", sparsity=2, max_iter=1, random_state=7, progress=False)
    msc.tl.regions(adata, 2)
    methods, page = reported(msc.report.tissue, adata)
    for phrase in (
        "as Poisson",
        "2 atoms, a limit set in advance",
        "before converging",
        "100 reads",
        "was 7",
    ):
        assert phrase in methods
    for phrase in ("non-negative", "offset", "smoothed", "BIC", "Moran"):
        assert phrase not in methods
    assert "<li>EM stopped at its limit" in page


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("limits", "phrase"),
    [
        ({}, "2 atoms, a limit chosen among 1 to 3 by a BIC-type penalised marginal likelihood"),
        ({"min_sparsity": 3}, "3 atoms, the lowest limit allowed; raising it to 4 did not improve"),
        ({"max_sparsity": 2}, "2 atoms, the highest of the limits tried"),
        ({"max_sparsity": 1}, "1 atom, the only limit that was tried"),
    ],
)
def test_the_criterion_is_credited_only_if_it_decided(reported, limits, phrase):
    rng = np.random.default_rng(0)
    atoms, used = np.linalg.qr(rng.normal(size=(80, 4)))[0].T, np.argsort(rng.random((300, 4))) < 2
    X = (used * rng.uniform(5, 9, used.shape)) @ atoms + rng.normal(size=(300, 80))
    adata = anndata.AnnData(X.T, obsm={"spatial": rng.random((80, 2))})
    msc.tl.fit(adata, 4, family="gaussian", smooth=False, progress=False, **limits)
    assert phrase in reported(msc.report.tissue, adata)[0]


@pytest.mark.filterwarnings("ignore:.*[zZ]arr")
def test_the_paragraph_survives_files_and_subsetting(reported, reference, tmp_path):
    methods = reported(msc.report.tissue, reference)[0]
    for phrase in ("20 genes in 150 spots", "Townes", "effects of necrosis.", "1 pair of refits", "about 10"):
        assert phrase in methods
    reference.write_h5ad(tmp_path / "a.h5ad")
    reference.write_zarr(tmp_path / "a.zarr")
    stored = anndata.read_h5ad(tmp_path / "a.h5ad")
    joined = anndata.concat([reference[:70], stored[70:]], merge="same", uns_merge="same")
    for other in (stored, anndata.read_zarr(tmp_path / "a.zarr"), joined, reference[:90, :40].copy()):
        assert reported(msc.report.tissue, other)[0] == methods


def test_a_projection_is_told_apart_from_the_fit(reported, reference):
    parts = [small(1)[:100].copy(), small(2)]
    msc.tl.project(parts[0], reference, size_factors=False, progress=False)
    msc.tl.project(parts[1], reference, progress=False)
    learned, mapped = reported(msc.report.tissue, parts[0])[0].split("then mapped onto")
    assert all(phrase in learned for phrase in ("150 spots", "necrosis", "offset"))
    assert "transferred from the reference" in mapped
    assert not any(phrase in mapped for phrase in ("necrosis", "offset", "set in advance", "clustering"))
    joined = anndata.concat(parts, merge="same", uns_merge="same", index_unique="-")
    assert "transferred from the reference" in reported(msc.report.tissue, joined)[0]
    msc.tl.regions(parts[1], 2, progress=False)
    assert "2 regions, a number set in advance; their stability" in reported(msc.report.tissue, parts[1])[0]


def test_doubts_about_gene_sets_and_tests_are_on_the_page(reported, reference):
    fitted = reference.var_names[reference.var["msc_used"]]
    sets = {"capitals": fitted[:8].str.upper()}
    methods, page = reported(msc.report.tissue, reference, condition="true_region", gene_sets=sets)
    assert "<li>Matched by ignoring case" in page and "<li>A test needs 3 sections" in page
    assert "1 supplied gene set" in methods and "as the samples" not in methods
    unfitted = {"unfitted": reference.var_names.difference(fitted)}
    methods, page = reported(msc.report.tissue, reference, gene_sets=unfitted)
    assert "went untested" in page and "Fisher" not in methods
