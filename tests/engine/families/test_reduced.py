"""Signals that are cut down to some components, and the norm of the rest, keep their likelihood."""

from dataclasses import replace

import numpy as np

from mscapps import engine
from mscapps.compute.blocks import Block


def test_reduced_signals_are_coded_like_whole_ones():
    rng = np.random.default_rng(0)
    codes = rng.normal(5, 1, (300, 3)) * (rng.random((300, 3)) < 0.4)
    deviation = rng.uniform(0.5, 1, (300, 1))
    whole = codes @ np.eye(3, 200) + deviation * rng.standard_normal((300, 200))
    reduced = np.column_stack([whole[:, :8], np.linalg.norm(whole[:, 8:], axis=1)])
    settings = engine.Settings(3, sparsity=3, random_state=0, progress=False)
    problem = replace(engine.Problem.of(settings, reduced), positions=engine.reduced_positions(8, 192))
    fitted = engine.Fitted.restored(engine.fit(problem, engine.SeparateFits()).stored())
    found = fitted.encode(fitted.read(reduced), 1)

    np.testing.assert_allclose(fitted.atoms[:, -1], 0, atol=1e-12)
    assert np.corrcoef(found.noise_variance, deviation[:, 0] ** 2)[0, 1] > 0.95
    atoms = np.pad(fitted.atoms[:, :8], ((0, 0), (0, 192)))
    positions = engine.check_positions(200, None, None, None, intercept=False)
    expected = fitted.encode_on(positions, atoms, Block(whole, np.arange(300)), 1)
    for name in ("log_likelihood", "noise_variance", "mean_codes"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-6, atol=1e-8)
