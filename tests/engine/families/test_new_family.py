"""A family is one class and one entry in a table."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pytest
from scipy import stats

import mscapps as msc
from mscapps.compute.blocks import add_sums
from mscapps.engine.atoms import AtomSystem
from mscapps.engine.families import FAMILIES
from mscapps.engine.families.base import Family, Scorer
from mscapps.engine.supports.candidates import Quadratic, scatter


@dataclass(frozen=True)
class LogNormal(Family):
    """The logs of all signals are normal, with one variance."""

    variance: float = 1.0

    window = 8.0
    stored: ClassVar = {"log_normal_variance": "variance"}

    @classmethod
    def check_values(cls, signals, lowest):
        if lowest <= 0:
            raise ValueError("Log-normal values are positive.")

    def scorer(self, atoms, dtype, uncertainty=0.0):
        return LogNormalScorer(self.variance, atoms, uncertainty)

    def initial_state(self, tile):
        return {}

    def mean(self, predictor, trials):
        return np.exp(predictor + self.variance / 2)

    def updated(self, sums):
        return replace(self, variance=sums["misfit"] / sums["entries"])

    def atom_system(self, sums, atoms):
        moments = sums["moments"] / self.variance
        gradient, load = sums["cross"] / self.variance - moments @ atoms, np.diag(moments)
        return AtomSystem(
            gradient, lambda direction: moments @ direction, load[:, None], load / self.variance
        )


class LogNormalScorer(Scorer):
    def __init__(self, variance, atoms, uncertainty):
        self.variance, self.atoms = variance, atoms
        self.gram = (atoms @ atoms.T + uncertainty * np.eye(len(atoms)))[None] / variance

    def expand(self, tile):
        constant = stats.lognorm.logpdf(tile.dense, self.variance**0.5).sum(axis=1)
        linear = np.log(tile.dense) @ self.atoms.T / self.variance
        return Quadratic(constant, linear, self.gram, np.zeros(len(tile), int))

    def update_signals(self, tile, quadratic, candidates, prior, update_noise):
        return np.zeros(len(tile), bool)

    def accumulate(self, tile, candidates, sums, update_noise):
        logs, n_atoms = np.log(tile.dense), len(self.atoms)
        cross = candidates.spread(candidates.mean, len(tile), n_atoms).T @ logs
        moments = candidates.second_moments(np.zeros(len(tile), int), 1, n_atoms)[0]
        misfit = np.sum(logs**2) - np.vdot(2 * cross - moments @ self.atoms, self.atoms)
        add_sums(sums, {"cross": cross, "moments": moments, "misfit": misfit, "entries": logs.size})

    def residuals(self, tile):
        codes = scatter(tile.state["support"], tile.state["code"], len(self.atoms))
        raw = np.log(tile.dense) - codes @ self.atoms
        return {"raw": raw, "white": raw / self.variance**0.5}

    def signal_parameters(self, tile, codes):
        return {"effects": np.empty((len(tile), 0)), "noise_variance": np.full(len(tile), self.variance)}


def test_a_new_family_is_fitted_sized_saved_and_checked(monkeypatch, planted, agreement, tmp_path):
    monkeypatch.setitem(FAMILIES, "log_normal", LogNormal)
    logs, atoms = planted(400)
    X = np.exp(logs / 2)
    model = msc.MSC("auto", family="log_normal", random_state=0).fit(X, checkpoint=tmp_path / "progress")
    assert (model.n_components_, model.sparsity_) == (6, 2)
    assert agreement(model.components_, atoms) > 0.97

    model.save(tmp_path / "model.msc")
    found = msc.load(tmp_path / "model.msc").encode(X)
    np.testing.assert_array_equal(found.codes, model.transform(X))
    assert found.noise_variance[0] == pytest.approx(0.25, rel=0.1)
    with pytest.raises(ValueError, match="positive"):
        model.transform(-X)
    with pytest.raises(ValueError, match="correlation is for the family 'gaussian', not 'log_normal'"):
        msc.MSC(family="log_normal", correlation="ar1").fit(X)
