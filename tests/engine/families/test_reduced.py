"""Signals that are cut down to some components, and the norm of the rest, keep their likelihood."""

from dataclasses import replace

import numpy as np

import mscapps as msc
from mscapps.compute.blocks import Block
from mscapps.engine import Problem, Schedule, check_positions, encoder, reduced_positions
from mscapps.estimator import engine_model, fit_estimator


def test_reduced_signals_are_coded_like_whole_ones(tmp_path):
    rng = np.random.default_rng(0)
    codes = rng.normal(5, 1, (300, 3)) * (rng.random((300, 3)) < 0.4)
    deviation = rng.uniform(0.5, 1, (300, 1))
    whole = codes @ np.eye(3, 200) + deviation * rng.standard_normal((300, 200))
    reduced = np.column_stack([whole[:, :8], np.linalg.norm(whole[:, 8:], axis=1)])
    model = msc.MSC(3, sparsity=3, random_state=0, progress=False)
    problem = replace(Problem.of(model.get_params(), reduced), positions=reduced_positions(8, 192))
    fit_estimator(model, problem, Schedule(climb=False, moves=False), None)
    model.save(tmp_path / "model.msc")
    found = msc.load(tmp_path / "model.msc").encode(reduced)

    np.testing.assert_allclose(model.components_[:, -1], 0, atol=1e-12)
    assert np.corrcoef(found.noise_variance, deviation[:, 0] ** 2)[0, 1] > 0.95
    atoms = np.pad(model.components_[:, :8], ((0, 0), (0, 192)))
    plain = engine_model(model).with_atoms(atoms, check_positions(200, None, None, None, intercept=False))
    expected = encoder(plain, whole.dtype, 1)(Block(whole, np.arange(300)))
    for name in ("log_likelihood", "noise_variance", "mean_codes"):
        np.testing.assert_allclose(getattr(found, name), expected[name], rtol=1e-6, atol=1e-8)
