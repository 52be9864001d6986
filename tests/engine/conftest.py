from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from mscapps.compute.threads import Workers
from mscapps.engine.em import without_atoms
from mscapps.engine.model import initial_model
from mscapps.engine.positions import check_positions
from mscapps.engine.priors import CodePrior
from mscapps.engine.settings import Settings
from mscapps.engine.signals import read_signals
from mscapps.engine.supports.search import PerSignalSearch


@pytest.fixture
def sparse_truth():
    """Unit atoms, and codes with exactly `d` coefficients of either sign."""

    def make(n, m, k, d, seed=0, low=3, high=8):
        rng = np.random.default_rng(seed)
        atoms = rng.standard_normal((k, m))
        used = rng.random((n, k)).argsort(axis=1) < d
        codes = used * rng.uniform(low, high, (n, k)) * rng.choice([-1, 1], (n, k))
        return atoms / np.linalg.norm(atoms, axis=1, keepdims=True), codes, rng

    return make


@pytest.fixture
def agreement():
    """The lowest |cosine| between one-to-one matched atoms."""

    def measure(found, true):
        cosine = (
            np.abs(found @ true.T) / np.linalg.norm(found, axis=1)[:, None] / np.linalg.norm(true, axis=1)
        )
        return cosine[linear_sum_assignment(-cosine)].min()

    return measure


@pytest.fixture
def assemble():
    """A model with given atoms and an arbitrary code prior, and signals ready to be scored by it."""

    def make(
        x, atoms, level, coords=None, segments=None, covariates=None, offset=None, trials=None, **params
    ):
        settings = Settings(len(atoms), **params)
        positions = check_positions(x.shape[1], coords, segments, covariates, settings.fit_intercept)
        rng = np.random.default_rng(1)
        prior = CodePrior(
            rng.normal(1, 1, len(atoms)), rng.uniform(2, 9, len(atoms)), 1.0, settings.positive_code
        )
        search = PerSignalSearch(
            rng.dirichlet(np.full(level + 1, 5)), rng.uniform(0.5, 2, len(atoms)), settings.beam_width
        )
        model = replace(initial_model(settings, positions), atoms=atoms, code_prior=prior, search=search)
        signals = read_signals(settings, x, offset, trials, None)[0]
        return model, without_atoms(model.family, signals, level, Workers())

    return make


@pytest.fixture(scope="session")
def matched():
    """For each true atom, its one-to-one match among the unit atoms found, and their |cosine|."""

    def match(found, true):
        cosine = np.abs(true @ found.T)
        pairs = linear_sum_assignment(-cosine)
        return pairs[1], cosine[pairs]

    return match
