"""The covariates and genes that a fit is given."""

import numpy as np

import mscapps as msc
from mscapps.tissue.prepare.design import design_matrix
from mscapps.tissue.prepare.genes import _autocorrelation
from mscapps.tissue.prepare.signals import tissue_signals
from mscapps.tissue.spots.neighbours import Spots


def test_a_covariate_that_adds_nothing_is_said_to_be_left_out(capsys):
    adata = msc.datasets.make_section(30, 12, n_sections=2, random_state=0)
    adata.obs["age"] = 40 + adata.obs["library_id"].cat.codes
    adata.obs["x"] = adata.obsm["spatial"][:, 0]
    design, names = design_matrix(adata, Spots.of(adata, "spatial", None), ["age", "x"], True)
    assert (design.shape, names) == ((60, 2), ("x",))
    assert "covariates 'age' were left out" in capsys.readouterr().err


def test_sparse_autocorrelation_is_morans_i():
    adata = msc.datasets.make_section(60, 12, n_sections=2, random_state=0)
    spots = Spots.of(adata, "spatial", None)
    signals = tissue_signals(
        adata, spots, layer=None, counts=False, size_factors=False, covariates=None, section_effects=True
    )
    centred = signals.residualise(signals.matrix.toarray().T.astype(float))
    expected = np.sum(centred * (spots.graph @ centred), axis=0) / np.sum(centred**2, axis=0)
    np.testing.assert_allclose(
        _autocorrelation(signals.matrix, np.ones(120), signals.spots.sections, signals.spots.graph, False),
        expected,
        atol=1e-8,
    )
