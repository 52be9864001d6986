import numpy as np
import pytest
from scipy import integrate, stats
from sklearn.calibration import calibration_curve

import mscapps as msc
from mscapps.datasets import make_signals
from mscapps.engine.apply import calibration
from mscapps.engine.priors import CodePrior
from mscapps.engine.supports.candidates import Candidates, Quadratic


def error(chance, used):
    frequency, claimed = calibration_curve(used.ravel(), chance.ravel(), n_bins=10)
    counts = np.bincount(np.searchsorted(np.linspace(0, 1, 11)[1:-1], chance.ravel()))
    return np.average(np.abs(frequency - claimed), weights=counts[counts > 0])


def test_the_gap_changes_the_evidence_as_quadrature_says():
    prior = CodePrior(np.array([1.0]), np.array([9.0]), 1.0)
    quadratic = Quadratic(np.zeros(1), np.array([[2.5]]), np.array([[[1.5]]]), np.zeros(1, int))
    found = Candidates.solved(quadratic, prior, np.zeros(1, int), np.zeros((1, 1), int), np.zeros(1))
    edge = 0.5 * np.sqrt(10)

    def integral(function):
        def weighted(a):
            return function(a) * stats.norm.pdf(a, 1, 3) * (1 if abs(a) > edge else calibration._GAP_DENSITY)

        return integrate.quad(weighted, -30, 30, points=[-edge, edge])[0]

    expected = np.log(integral(lambda a: np.exp(2.5 * a - 0.75 * a**2)) / integral(lambda a: 1))
    assert found.evidence + calibration._log_gap_factor(found, prior, np.array([0.5]))[0] == pytest.approx(
        expected
    )


@pytest.mark.parametrize(("family", "strength"), [("gaussian", 0.7), ("gaussian", 0.35), ("poisson", 0.35)])
def test_probabilities_match_frequencies_better_than_the_fitted_priors(family, strength, matched, tmp_path):
    data = make_signals(1000, n_components=6, family=family, strength=strength, random_state=5)
    msc.MSC(6, family=family, random_state=0).fit(data.X[:500]).save(tmp_path / "model")
    model = msc.load(tmp_path / "model")
    order, found = matched(model.components_, data.components)[0], model.encode(data.X, n_supports=30)
    plain = np.einsum("is,isk->ik", found.probabilities, (found.supports[..., None] == order).any(axis=2))
    calibrated = error(found.atom_probabilities[:, order], data.codes != 0)
    assert calibrated < 0.05
    assert calibrated < 0.7 * error(np.minimum(plain, 1), data.codes != 0)


def test_roughly_known_atoms_make_no_signal_certain():
    def surest(strength):
        x = make_signals(300, n_components=6, strength=strength, random_state=0).X
        return msc.MSC(6, random_state=0).fit(x).encode(x).atom_probabilities.max()

    assert surest(0.25) < 0.93
    assert surest(1) > 0.99


def test_a_given_sparsity_is_respected():
    x = make_signals(200, n_positions=40, n_components=3, random_state=0).X
    chances = msc.MSC(3, sparsity=1, random_state=0).fit(x).encode(x).atom_probabilities
    assert 0.99 < chances.sum(axis=1).max() < 1 + 1e-9
