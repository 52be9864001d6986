import numpy as np
import pandas as pd
import pytest

import mscapps as msc
from mscapps.tissue.fit import inputs


@pytest.fixture
def cells(section):
    del section.obsm["spatial"]
    section.uns.clear()
    return section


def recovery(adata):
    truth = pd.get_dummies(adata.obs["true_region"]).T
    return np.corrcoef(truth, adata.obsm["X_msc"].T)[:3, 3:].max(axis=1).min()


def test_programmes_of_cells_are_found_and_mapped_on_a_section(cells, _small_section, reported, capsys):
    shuffled = msc.tl.fit(cells[::-1], 3, n_top_genes=60, copy=True)
    msc.tl.fit(cells, 3, n_top_genes=60)
    assert "dissociated cells" in capsys.readouterr().err
    np.testing.assert_array_equal(shuffled.obsm["X_msc"][::-1], cells.obsm["X_msc"])
    assert recovery(cells) > 0.8
    methods = reported(msc.report.tissue, cells)[0]
    assert "200 dissociated cells" in methods and "Moran" not in methods and "smoothed" not in methods
    mapped = msc.tl.project(_small_section, cells, copy=True)
    assert recovery(mapped) > 0.9
    # Smoothing shows its worth where reads are few.
    shallow = [data.copy() for data in (_small_section, cells)]
    shallow[0].X = shallow[1].X = np.random.default_rng(0).binomial(cells.X.toarray().astype(int), 0.05)
    smoothed, unsmoothed = (recovery(msc.tl.project(data, cells, copy=True)) for data in shallow)
    assert smoothed > unsmoothed + 0.03
    assert "smoothed over neighbouring spots" in reported(msc.report.tissue, mapped)[0]
    for needs_places in (msc.tl.regions, msc.pl.atoms):
        with pytest.raises(KeyError, match="is missing"):
            needs_places(cells)


def test_a_section_projects_onto_cells(cells, fitted_section):
    assert recovery(msc.tl.project(cells, fitted_section, copy=True)) > 0.8


@pytest.mark.parametrize("pool", [None, 2])
def test_many_cells_are_learned_from_a_sample_or_from_pools(cells, pool, monkeypatch):
    monkeypatch.setattr(inputs, "_LEARNED_ENTRIES", 8000)
    msc.tl.fit(cells, 3, pool=pool)
    assert cells.uns["msc"]["record"].get("patches", False) == (pool is None)
    assert recovery(cells) > 0.8


@pytest.mark.parametrize("option", [{"smooth": True}, {"diffusion": 2}])
def test_options_that_need_neighbours_are_refused(cells, option):
    with pytest.raises(ValueError, match="needs coordinates"):
        msc.tl.fit(cells, 3, **option)


def test_coordinates_under_another_name_are_pointed_out(section):
    section.obsm["X_spatial"] = section.obsm.pop("spatial")
    with pytest.warns(match="X_spatial.*suggests a section"):
        msc.tl.fit(section, 3)
