"""The criterion for d."""

from itertools import combinations

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import mscapps as msc
from mscapps.compute.threads import Workers
from mscapps.engine.learn.criterion import Criterion
from mscapps.engine.model import Fit


def two_of_four(seed):
    rng = np.random.default_rng(seed)
    atoms, used = np.linalg.qr(rng.normal(size=(80, 4)))[0].T, np.argsort(rng.random((600, 4))) < 2
    return (used * rng.uniform(3, 7, used.shape)) @ atoms + rng.normal(size=(600, 80)), atoms, used


def test_the_score_matches_a_sum_over_all_supports(assemble):
    rng = np.random.default_rng(0)
    atoms = rng.standard_normal((3, 12)) / 3
    x = rng.normal(0, 2, (9, 3)) @ atoms + rng.standard_normal((9, 12))
    model, signals = assemble(x, atoms, 2, noise_variance=1.0)
    prior, search = model.code_prior, model.search
    supports = [list(support) for size in range(3) for support in combinations(range(3), size)]
    sizes = np.array([len(support) for support in supports])
    weight = np.array([search.popularity[support].prod() for support in supports])
    weight *= (search.size_probability / np.bincount(sizes, weight))[sizes]
    densities = np.transpose(
        [
            stats.multivariate_normal(
                prior.mean[s] @ atoms[s], np.eye(12) + atoms[s].T * prior.variance[s] @ atoms[s]
            ).logpdf(x)
            for s in supports
        ]
    )

    def criterion(d):
        joint = densities[:, sizes <= d] + np.log(weight[sizes <= d] / weight[sizes <= d].sum())
        likelihood = logsumexp(joint, axis=1)
        n_used = np.exp(joint - likelihood[:, None]) @ sizes[sizes <= d]
        explained = np.maximum(likelihood - stats.norm.logpdf(x).sum(axis=1), 0)
        # The nine signals stand for ninety.
        return 10 * np.sum(-2 * likelihood + n_used * (1 + 0.04 * explained)) + d * np.log(90)

    score = Criterion.of(model.family, signals, 90, Workers()).score(Fit(model, signals))
    assert score.bic == pytest.approx(criterion(2), abs=0.5)
    assert 2 * score.surplus == pytest.approx(criterion(1) - criterion(2), abs=0.5)


@pytest.mark.parametrize("seed", range(3))
def test_atoms_that_come_in_pairs_are_not_merged(seed, agreement, matched):
    X, atoms, used = two_of_four(seed)
    model = msc.MSC(4, random_state=0).fit(X)
    assert model.sparsity_ == 2 == model.bic_.argmin() + 1
    assert agreement(model.components_, atoms) > 0.97
    probabilities = model.encode(X).atom_probabilities[:, matched(model.components_, atoms)[0]]
    assert np.abs(probabilities - used).mean() < 0.03


@pytest.mark.parametrize("seed", range(3))
def test_auto_does_not_spend_atoms_on_pairs(seed):
    model = msc.MSC("auto", random_state=0).fit(two_of_four(seed)[0])
    assert (model.n_components_, model.sparsity_) == (4, 2)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("d", [1, 2, 3])
def test_the_true_sparsity_is_chosen_though_only_some_signals_reach_it(family, d):
    data = msc.datasets.make_signals(400, n_components=7, sparsity=d, family=family, random_state=d)
    assert msc.MSC(7, family=family, random_state=0).fit(data.X).sparsity_ == d


def test_signals_of_pure_noise_do_not_hide_the_others_second_atom():
    X = two_of_four(0)[0][:300]
    noise = np.random.default_rng(1).standard_normal((1500, 80))
    assert msc.MSC(4, random_state=0).fit(np.vstack([X, noise])).sparsity_ == 2
    assert msc.MSC(4, random_state=0).fit(noise).sparsity_ == 1
