import anndata
import numpy as np
import pytest

import mscapps as msc


def independent_counts(dispersion):
    rng = np.random.default_rng(0)
    mean = rng.lognormal(0, 0.4, (225, 1)) * rng.lognormal(1.5, 1, 100)
    counts = rng.poisson(mean * rng.gamma(1 / dispersion, dispersion, mean.shape))
    grid = np.column_stack(np.divmod(np.arange(225), 15)).astype(float)
    return anndata.AnnData(counts.astype(np.float32), obsm={"spatial": grid})


@pytest.mark.parametrize(("dispersion", "family"), [(1e-6, None), (0.5, None), (0.5, "gaussian")])
def test_independent_genes_give_only_noise(dispersion, family):
    adata = independent_counts(dispersion)
    if family:
        adata.X = np.random.default_rng(0).normal(size=adata.shape)
    with pytest.warns(match="No programme predicts held-out reads"):
        msc.tl.fit(adata, 3, family=family)
    assert adata.uns["msc"]["noise"].tolist() == [True] * 3


def test_noise_beside_a_real_programme_is_marked_everywhere(reported, capsys):
    adata = independent_counts(0.5)
    adata.X[:60, :20] *= 4
    msc.tl.fit(adata, 3, size_factors=independent_counts(0.5).X.sum(axis=1))
    assert "Marked 2 programmes as noise" in capsys.readouterr().err
    assert np.corrcoef(adata.obsm["X_msc"][:, 0], np.arange(225) < 60)[0, 1] > 0.8
    table = msc.tl.rank_genes(adata)
    assert table.groupby("atom")["noise"].all().tolist() == [False, True, True]
    titles = [ax.get_title() for ax in msc.pl.atoms(adata, show=False)]
    assert titles == ["Atom 0", "Atom 1 (noise)", "Atom 2 (noise)"]
    ticks = msc.pl.programmes(adata, show=False).get_yticklabels()
    assert [tick.get_text() for tick in ticks] == ["0", "1 (noise)", "2 (noise)"]
    assert "marked as noise: 1 and 2" in reported(msc.report.tissue, adata)[1]
