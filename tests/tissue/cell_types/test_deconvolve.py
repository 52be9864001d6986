"""Shares of cell types against a known truth, from every kind of input."""

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import jensenshannon

import mscapps as msc
from mscapps.tissue.cell_types.deconvolve import deconvolve
from mscapps.tissue.cell_types.tables import rank_cell_type_genes

SHARES = "msc_cell_types"


def divergence(adata):
    truth = adata.obsm["truth"]
    return np.nanmean(jensenshannon(adata.obsm[SHARES][truth.columns], truth, base=2, axis=1) ** 2)


def shares(spots, reference, **arguments):
    return deconvolve(spots, reference, copy=True, **arguments).obsm[SHARES]


def test_shares_are_of_cells_despite_platform_and_sizes(found):
    np.testing.assert_allclose(found.obsm[SHARES].sum(axis=1), 1, atol=1e-9)
    assert divergence(found) < 0.02
    record = found.uns[SHARES]
    assert record["platform_sd"] == pytest.approx(0.5, abs=0.1)
    assert not record["single_cells"] and "msc_doublet" not in found.obs
    reads = found.copy()
    reads.obsm[SHARES] = reads.obsm[SHARES] * record["sizes"]
    assert divergence(reads) > 1.2 * divergence(found)


def test_probabilities_are_calibrated_on_few_reads():
    spots, reference = msc.datasets.make_cell_types(900, depth=40, platform_sd=0, random_state=1)
    deconvolve(spots, reference, smooth=False)
    assert spots.uns[SHARES]["platform_sd"] < 0.15
    probability = spots.obsm["msc_cell_type_probability"].to_numpy().ravel()
    present = spots.obsm["truth"].to_numpy().ravel() > 0
    bins = np.minimum(probability * 5, 4).astype(int)
    assert np.bincount(bins).min() > 100
    assert np.abs(np.bincount(bins, probability - present)).sum() / len(bins) < 0.06


def test_neighbours_count_only_where_they_predict():
    spots, reference = msc.datasets.make_cell_types(900, depth=20, max_cells=30, random_state=2)
    spots = spots[spots.X.getnnz(axis=1) > 0].copy()
    smooth, alone = (deconvolve(spots, reference, smooth=smooth, copy=True) for smooth in (True, False))
    assert smooth.uns[SHARES]["neighbour_reads"] > 0
    assert divergence(smooth) < 0.9 * divergence(alone)
    spots.obsm["spatial"] = np.random.default_rng(0).permutation(spots.obsm["spatial"])
    assert deconvolve(spots, reference, copy=True).uns[SHARES]["neighbour_reads"] <= 1


def test_the_inputs_are_left_whole_and_the_result_is_stored(pair, found, tmp_path):
    spots, reference = pair
    assert set(spots.obsm) == {"spatial", "truth"} and not spots.uns and list(reference.obs) == ["cell_type"]
    assert (found.X != spots.X).nnz == 0
    with anndata.settings.override(allow_write_nullable_strings=True):
        found.write_h5ad(tmp_path / "spots.h5ad")
    again = anndata.read_h5ad(tmp_path / "spots.h5ad", backed="r")
    pd.testing.assert_frame_equal(rank_cell_type_genes(again), rank_cell_type_genes(found))
    np.testing.assert_allclose(shares(again, reference, n_jobs=1), found.obsm[SHARES], atol=1e-6)
    again.file.close()


def test_dask_gives_the_same_shares(pair, found):
    da = pytest.importorskip("dask.array")
    spots = pair[0].copy()
    spots.X = da.from_array(spots.X.toarray(), (100, -1))
    np.testing.assert_allclose(shares(spots, pair[1]), found.obsm[SHARES], atol=1e-4)


def test_a_table_of_profiles_serves_either_way_round(pair, found, tmp_path):
    spots, reference = pair
    means = reference.to_df().groupby(reference.obs["cell_type"], observed=True).mean()
    means.T.to_csv(tmp_path / "profiles.csv")
    for table in (means, tmp_path / "profiles.csv"):
        assert np.abs(shares(spots, table) - found.obsm[SHARES]).to_numpy().mean() < 0.005


def test_a_log_normalised_reference_gives_the_same_shares(pair, found):
    spots, reference = pair[0], pair[1].copy()
    counts = reference.X.toarray()
    reference.X = np.log1p(1e4 * counts / counts.sum(axis=1, keepdims=True))
    with pytest.warns(UserWarning, match=r"log-transformed\. Its counts were recovered"):
        assert np.abs(shares(spots, reference) - found.obsm[SHARES]).to_numpy().mean() < 0.01
    reference.layers["counts"] = counts
    np.testing.assert_allclose(shares(spots, reference), found.obsm[SHARES], atol=1e-6)
    del reference.layers["counts"]
    reference.X = reference.X - reference.X.mean(axis=0)
    with pytest.raises(ValueError, match=r"as after scaling\. That cannot be undone"):
        shares(spots, reference)


def test_genes_are_matched_by_symbol_or_across_case(pair, found):
    spots, reference = pair[0], pair[1][:, ::-1].copy()
    symbols = reference.var_names
    reference.var_names = symbols.str.upper()
    with pytest.warns(UserWarning, match="as those of two species do"):
        np.testing.assert_allclose(shares(spots, reference), found.obsm[SHARES], atol=1e-6)
    reference.var_names = [f"ENSG{number:011}" for number in range(reference.n_vars)]
    with pytest.raises(ValueError, match="One has Ensembl ids and the other symbols"):
        shares(spots, reference)
    mouse = spots.copy()
    mouse.var_names = reference.var_names.str.replace("ENSG", "ENSMUSG")
    with pytest.raises(ValueError, match="ids of two species"):
        shares(mouse, reference)
    reference.var["symbol"] = symbols
    np.testing.assert_allclose(shares(spots, reference), found.obsm[SHARES], atol=1e-6)


def test_rare_missing_and_duplicate_labels_are_named(pair):
    spots, reference = pair[0], pair[1].copy()
    labels = reference.obs["cell_type"].astype(object).to_numpy().copy()
    labels[2:60], labels[60:90] = None, "twin"
    reference.obs["cell_type"] = labels
    with pytest.warns(UserWarning) as caught:
        table = shares(spots, reference)
    said = " ".join(str(warning.message) for warning in caught)
    assert len(caught) == 3
    assert "Left out 58 cells" in said and "'type_0': 2" in said and "'twin' and 'type_1'" in said
    assert np.corrcoef(table["twin"] + table["type_1"], spots.obsm["truth"]["type_1"])[0, 1] > 0.95


def test_a_missing_type_is_marked_and_can_be_learned(pair, found):
    spots, reference = pair
    truth = spots.obsm["truth"]
    missing = truth.mean().idxmin()
    lacking = reference[reference.obs["cell_type"] != missing]
    marked = deconvolve(spots, lacking, copy=True).obs["msc_unexplained"]
    assert marked[truth[missing] > 0.5].mean() > 0.6 and marked[truth[missing] == 0].mean() < 0.05
    assert found.obs["msc_unexplained"].mean() < 0.02
    assert np.corrcoef(shares(spots, lacking, n_extra_types=1)["Extra 1"], truth[missing])[0, 1] > 0.95


def test_types_and_markers_are_learned_without_a_reference(pair, found):
    learned = deconvolve(pair[0], n_types=5, copy=True)
    r = np.corrcoef(learned.obsm[SHARES].T, learned.obsm["truth"].T)[:5, 5:]
    ours, theirs = linear_sum_assignment(-r)
    assert r[ours, theirs].min() > 0.9
    markers, known = (
        rank_cell_type_genes(each, n_genes=n).groupby("cell_type")["gene"]
        for each, n in ((learned, 1), (found, 3))
    )
    for k, match in zip(ours, theirs, strict=True):
        assert set(markers.get_group(f"Type {k + 1}")) <= set(known.get_group(f"type_{match}"))


def test_single_cells_get_a_type_and_doublets_a_flag():
    cells, reference = msc.datasets.make_cell_types(300, max_cells=1, depth=300, random_state=3)
    kind = cells.obsm["truth"].idxmax(axis=1).to_numpy()
    counts = cells.X.toarray()
    is_even = np.abs(np.log(counts[:40].sum(axis=1) / counts[-40:].sum(axis=1))) < np.log(2)
    counts[:40] += counts[-40:]
    cells = anndata.AnnData(sparse.csr_matrix(counts), var=cells.var)
    deconvolve(cells, reference)
    assert (cells.obs["msc_cell_type"].to_numpy() == kind)[40:].all()
    assert cells.obs["msc_doublet"].to_numpy()[:40][is_even & (kind[:40] != kind[-40:])].all()
    assert not cells.obs["msc_doublet"][40:].any()


def test_a_spot_without_reads_gets_no_type(pair):
    spots = pair[0][:80].copy()
    spots.X = spots.X.toarray() * (np.arange(80) > 0)[:, None]
    with pytest.warns(UserWarning, match="no reads of the chosen genes in 1 spot"):
        deconvolve(spots, pair[1])
    assert spots.obs["msc_cell_type"].isna().tolist() == [True] + [False] * 79
    np.testing.assert_allclose(spots.obsm[SHARES].iloc[0], spots.obsm[SHARES].iloc[1:].mean())


@pytest.mark.parametrize(
    ("change", "arguments", "words"),
    [
        (lambda cells: None, {}, "no reference"),
        (lambda cells: cells, {"n_types": 3}, "learns all types"),
        (lambda cells: cells, {"cell_type_key": "kind"}, "no column 'kind'"),
        (lambda cells: cells, {"reference_layer": "raw"}, "no layer 'raw'"),
        (lambda cells: cells[:, :4], {}, "share 4 genes"),
        (lambda cells: cells.X, {}, "Give an AnnData"),
    ],
)
def test_bad_requests_name_their_cause(pair, change, arguments, words):
    with pytest.raises((ValueError, KeyError, TypeError), match=words):
        deconvolve(pair[0], change(pair[1]), **arguments)
    assert not pair[0].uns


def test_normalised_spots_are_refused(pair):
    spots = pair[0].copy()
    spots.X = spots.X.log1p()
    with pytest.raises(ValueError, match="needs raw counts"):
        deconvolve(spots, pair[1])


def test_a_real_pair_is_well_ahead_of_rctd(data_dir):
    spots, reference = (
        data_dir / f"tissue/cell_types/merfish_10x_{part}.h5ad" for part in ("spots", "reference")
    )
    assert divergence(deconvolve(anndata.read_h5ad(spots), reference, copy=True)) < 0.85 * 0.147
