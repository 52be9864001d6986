"""Learn the types' profiles, the genes' weights and the prior on supports, from a sample of the spots."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mscapps import engine
from mscapps.compute.blocks import even_slices
from mscapps.tissue.cell_types.coding import Coder, with_every_type
from mscapps.tissue.cell_types.counts import normalised, weighted
from mscapps.tissue.cell_types.platform import NearReference, Platform

# These limit the iterations of EM: for the genes' factors, for the types' own profiles, and for the supports.
_FACTOR_ITERATIONS, _PROFILE_ITERATIONS, _SUPPORT_ITERATIONS = 15, 15, 5
# New types are sought among supports of at most this size, since sparse codes make them identifiable.
_LEARNING_SPARSITY = 4
_MAX_TYPES_PER_SPOT = 15
# Sizes of support that together have less than this probability are not searched.
_NEGLIGIBLE_SHARE = 0.005
# A gene's dispersion is measured with this many reads added to each mean, since tiny means would dominate.
_DISPERSION_FLOOR = 0.1


@dataclass(frozen=True)
class Learner:
    """A `sample` of spots, the `known` mean cells if there is a reference, and the engine's settings."""

    sample: sparse.csr_array
    known: np.ndarray | None
    settings: engine.Settings

    def learn(self) -> Coder:
        """Run every stage, and return the model that codes the spots."""
        fit = self._first_profiles()
        reads, dispersions = self.sample.sum(axis=0), _dispersions(self.sample, fit)
        weights = _gene_weights(dispersions, reads)
        problem = self._problem(weighted(self.sample, weights))
        atoms = fit.model.atoms * weights
        if self.known is not None and len(self.known) == len(atoms):
            start = self._near_reference(problem, atoms, self.known * weights, adapts=True)
            atoms = self._run(with_every_type(start), problem, _PROFILE_ITERATIONS).model.atoms
        return Coder(self._with_learned_supports(problem, normalised(atoms)), weights, float(np.average(dispersions, weights=reads)), self._platform(fit))

    def _platform(self, fit: engine.Fit) -> Platform:
        atoms = fit.model.atoms
        if self.known is None:
            return Platform(0.0, np.ones(len(atoms)))
        reads = self.sample.sum(axis=1) @ fit.codes * atoms.sum(axis=1)
        return Platform.estimate(self.known, normalised(atoms), reads / reads.sum(), self.sample.sum(axis=0))

    def _problem(self, counts: sparse.csr_array, **settings: object) -> engine.Problem:
        return engine.Problem.of(replace(self.settings, **settings), counts)  # type: ignore[arg-type]

    def _run(self, model: engine.Model, problem: engine.Problem, n_iterations: int) -> engine.Fit:
        # A shrunken correction need not raise the likelihood, so its gain cannot say when to stop.
        return engine.fit_from(model, problem.changed(max_iter=n_iterations, tol=-np.inf))

    def _near_reference(self, problem: engine.Problem, atoms: np.ndarray, known: np.ndarray, adapts: bool) -> engine.Model:
        weight, uncertainty = np.zeros((2, len(atoms)))
        prior = NearReference(weight, uncertainty, known, adapts)
        return replace(problem.initial_model(), atoms=normalised(atoms), atom_prior=prior)

    def _first_profiles(self) -> engine.Fit:
        """Fit the genes' factors, and any types that the reference lacks, with all genes weighted alike."""
        n_types, corrected = self.settings.n_components, None
        if self.known is not None:
            problem = self._problem(self.sample, n_components=len(self.known))
            start = self._near_reference(problem, self.known, self.known, adapts=False)
            fit = self._run(with_every_type(start), problem, _FACTOR_ITERATIONS)
            if len(self.known) == n_types:
                return fit
            corrected = fit.model.atoms
        sparsity = min(_LEARNING_SPARSITY, n_types)
        problem = self._problem(self.sample, fixed_atoms=corrected, sparsity=sparsity)
        learned = engine.fit(problem, engine.Climb()).model
        if self.known is None:
            return self._run(learned, problem, 1)
        # The factors had absorbed part of the missing types, so they are fitted again beside them.
        start = self._near_reference(problem, learned.atoms, self.known, adapts=False)
        return self._run(replace(start, search=learned.search), problem, _FACTOR_ITERATIONS)

    def _with_learned_supports(self, problem: engine.Problem, profiles: np.ndarray) -> engine.Model:
        """Learn how many types a spot has and how common each is, with the profiles fixed."""
        n_types = len(profiles)
        blank = problem.initial_model()
        search = engine.PerSignalSearch.uniform(n_types, min(n_types, _MAX_TYPES_PER_SPOT), self.settings.beam_width)
        model = replace(blank, atoms=profiles, search=search, atom_prior=replace(blank.atom_prior, n_fixed=n_types))
        model = self._run(model, problem, _SUPPORT_ITERATIONS).model
        sizes = model.search.size_probability
        # Each size holds one pseudocount, which is no evidence for it.
        beyond = np.cumsum(np.maximum(sizes - 1 / len(problem.signals), 0)[::-1])[::-1]
        sizes = sizes[: max(np.count_nonzero(beyond > _NEGLIGIBLE_SHARE) + 1, 3)]
        return replace(model, search=replace(model.search, size_probability=sizes / sizes.sum()))


def _dispersions(sample: sparse.csr_array, fit: engine.Fit) -> np.ndarray:
    """Estimate each gene's ratio φ of variance to mean, from Pearson's residuals. It is at least one."""
    squares, expected = np.zeros((2, sample.shape[1]))
    amounts = fit.codes * sample.sum(axis=1)[:, None]
    for rows in even_slices(sample.shape[0], 256):
        mean = amounts[rows] @ fit.model.atoms
        squares += np.sum((sample[rows].toarray() - mean) ** 2 / (mean + _DISPERSION_FLOOR), axis=0)
        expected += np.sum(mean / (mean + _DISPERSION_FLOOR), axis=0)
    return np.maximum((squares + 1) / (expected + 1), 1)


def _gene_weights(dispersions: np.ndarray, reads: np.ndarray) -> np.ndarray:
    """Weigh each gene's reads by how well the types predict them, as a quasi-likelihood does.

    Weights of 1/φ would all but silence the best markers, which vary most from cell to cell. So the weights follow
    1/√φ, scaled to give the same total as 1/φ would.
    """
    weights = dispersions**-0.5
    return weights * (reads @ (1 / dispersions)) / (reads @ weights)
