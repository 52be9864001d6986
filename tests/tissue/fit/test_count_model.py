import anndata as ad
import numpy as np
import pytest
from scipy import sparse, stats

import mscapps as msc
from mscapps.tissue.fit.count_model import COUNT_MODELS, better_count_model, held_out_gain, split_reads


def test_reads_are_split_without_loss_and_in_proportion():
    counts = sparse.csr_array(np.random.default_rng(0).poisson(3, (100, 100)) * np.float32(1.25))
    first, second = split_reads(counts, 0.8, np.random.default_rng(0))
    np.testing.assert_allclose((first + second).toarray(), counts.toarray(), atol=1e-5)
    assert min(first.min(), second.min()) >= 0
    assert first.sum() / counts.sum() == pytest.approx(0.8, abs=0.01)


def test_the_gain_is_a_difference_of_poisson_likelihoods():
    rng = np.random.default_rng(0)
    depth, means = rng.uniform(0.5, 2, 30), rng.gamma(2, size=(8, 30))
    reads = rng.poisson(means)
    totals = reads.sum(axis=1, keepdims=True)
    null = totals * depth / depth.sum()
    mixed = 0.99 * totals * means / means.sum(axis=1, keepdims=True) + 0.01 * null
    gain = np.sum(stats.poisson.logpmf(reads, mixed) - stats.poisson.logpmf(reads, null))
    assert held_out_gain(means, depth, reads) == pytest.approx(1000 * gain / reads.sum())


def test_few_overdispersed_reads_get_the_negative_binomial():
    adata = msc.datasets.make_section(600, 300, reads_per_spot=50, random_state=1)
    record = msc.tl.fit(adata, 10, sparsity=2, tol=1e-3, copy=True).uns["msc"]
    gains = record["record"]["count_model_gains"]
    assert gains["negative_binomial"] > gains["poisson"] > 0
    assert record["params"]["family"] == record["record"]["model"]["family"] == "negative_binomial"


@pytest.mark.parametrize(
    ("poisson", "dispersion_ratio", "chosen"),
    [
        (90, 9, "negative_binomial"),
        (102, 9, "poisson"),
        (105, 1.5, "negative_binomial"),
        (120, 1.5, "poisson"),
    ],
)
def test_a_small_lead_counts_only_if_some_dispersions_stand_out(poisson, dispersion_ratio, chosen):
    assert better_count_model({"poisson": poisson, "negative_binomial": 100}, dispersion_ratio) == chosen


def test_cell_types_are_not_taken_for_noise():
    rng = np.random.default_rng(0)
    kinds = rng.integers(8, size=600)
    rates = np.where(np.arange(80) % 8 == kinds[:, None], 15, 0.1)
    adata = ad.AnnData(rng.poisson(rates).astype(np.float32), obsm={"spatial": rng.random((600, 2))})
    msc.tl.fit(adata, 8, progress=False)
    assert np.corrcoef(msc.tl.expected_counts(adata).to_numpy().ravel(), rates.ravel())[0, 1] > 0.95


def test_a_checkpoint_keeps_the_family_that_it_was_begun_with(section, fitted_section, tmp_path, capsys):
    other = next(name for name in COUNT_MODELS if name != fitted_section.uns["msc"]["params"]["family"])
    begun = msc.tl.fit(section, 3, family=other, checkpoint=tmp_path, copy=True)
    msc.tl.fit(section, 3, checkpoint=tmp_path)
    np.testing.assert_array_equal(section.obsm["X_msc"], begun.obsm["X_msc"])
    assert "count_model_gains" not in section.uns["msc"]["record"]
    assert f"family={other!r}" in capsys.readouterr().err


def test_a_resumed_fit_does_not_try_the_count_models_again(section, tmp_path, monkeypatch):
    begun = msc.tl.fit(section, 3, checkpoint=tmp_path, copy=True).uns["msc"]["record"]
    monkeypatch.delattr("mscapps.tissue.fit.count_model.fit_roughly")
    msc.tl.fit(section, 3, checkpoint=tmp_path)
    assert section.uns["msc"]["record"]["count_model_gains"] == begun["count_model_gains"]
