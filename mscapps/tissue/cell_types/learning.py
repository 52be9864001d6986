"""Learn the types' profiles, the genes' weights and the prior on supports, from a sample of the spots."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from sklearn.utils.extmath import randomized_svd

from mscapps import engine
from mscapps.compute.blocks import even_slices
from mscapps.tissue.cell_types.coding import Coder, with_every_type
from mscapps.tissue.cell_types.counts import normalised, weighted
from mscapps.tissue.cell_types.platform import NearProfiles, NearReference, Platform

# These limit the iterations of EM: for the genes' factors, for the types' own profiles, and for the supports.
_FACTOR_ITERATIONS, _PROFILE_ITERATIONS, _SUPPORT_ITERATIONS = 15, 15, 20
# The supports' prior has converged when an iteration gains less log-likelihood than this for each spot.
_MIN_GAIN_PER_SPOT = 0.003
# Without a reference, types are first sought among supports of this size, since sparse codes tell them apart.
# That run, and one with every type, each get this many iterations.
_LEARNING_SPARSITY, _LEARNING_ITERATIONS = 6, 30
# A missing type gets this many first guesses. If it serves only to measure misfit, it gets this many spots.
_N_GUESSES, _MAX_JUDGING_SPOTS = 3, 600
# Single cells refit the profiles for this many iterations, beside this many cells' worth of the earlier ones.
_SINGLE_CELL_ITERATIONS, _PRIOR_CELLS = 2, 5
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
        return Coder(
            self._with_learned_supports(problem, normalised(atoms)),
            weights,
            float(np.average(dispersions, weights=reads)),
            self._platform(fit),
        )

    def for_single_cells(self, coder: Coder) -> Coder:
        """Refit each profile to the cells of its type. Any misfit would otherwise pass for a second type."""
        problem, profiles = self._problem(weighted(self.sample, coder.weights)), coder.model.atoms
        weight, uncertainty = np.zeros((2, len(profiles)))
        prior = NearProfiles(
            weight, uncertainty, profiles, _PRIOR_CELLS * problem.signals.x.sum(axis=1).mean()
        )
        singles = replace(problem.initial_model(), atoms=profiles, atom_prior=prior)
        profiles = normalised(self._run(singles, problem, _SINGLE_CELL_ITERATIONS).model.atoms)
        return replace(coder, model=self._with_learned_supports(problem, profiles), dispersion=1.0)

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

    def _near_reference(
        self, problem: engine.Problem, atoms: np.ndarray, known: np.ndarray, adapts: bool
    ) -> engine.Model:
        weight, uncertainty = np.zeros((2, len(atoms)))
        prior = NearReference(weight, uncertainty, known, adapts)
        return replace(problem.initial_model(), atoms=normalised(atoms), atom_prior=prior)

    def _first_profiles(self) -> engine.Fit:
        """Fit the genes' factors, and any types that the reference lacks, with all genes weighted alike."""
        n_types, known = self.settings.n_components, self.known
        if known is None:
            problem = self._problem(self.sample, sparsity=min(_LEARNING_SPARSITY, n_types))
            sparse_fit = engine.fit_at_sparsity(problem.changed(max_iter=_LEARNING_ITERATIONS))
            return self._run(with_every_type(sparse_fit.model), problem, _LEARNING_ITERATIONS)
        fit = self._fit_factors(known)
        for _ in range(n_types - len(known)):
            fit = self._with_another_type(fit)
        return fit

    def _fit_factors(self, atoms: np.ndarray) -> engine.Fit:
        assert self.known is not None
        problem = self._problem(self.sample, n_components=len(atoms))
        start = self._near_reference(problem, atoms, self.known, adapts=False)
        return self._run(with_every_type(start), problem, _FACTOR_ITERATIONS)

    def _with_another_type(self, fit: engine.Fit) -> engine.Fit:
        """Learn one more type, from the guess with the most gain times distance from the other types.

        By gain alone, a subtype of a common type would beat a type that is missing. The factors have absorbed
        part of that type, so most guesses come from the fit without them, and they restart beside each guess.
        """
        assert self.known is not None
        others = normalised(np.vstack([self.known, fit.model.atoms[len(self.known) :]]))
        problem = self._problem(self.sample, n_components=len(others))
        uncorrected = self._run(with_every_type(replace(problem.initial_model(), atoms=others)), problem, 1)
        guesses = [_guesses(self.sample, fit)[0], *_guesses(self.sample, uncorrected)]

        def merit(trial: engine.Fit) -> float:
            roots = np.sqrt(normalised(trial.model.atoms))
            squared_hellinger = 1 - np.max(roots[:-1] @ roots[-1])
            return float((trial.log_likelihood[-1] - fit.log_likelihood[-1]) * squared_hellinger)

        return max((self._fit_factors(np.vstack([others, guess])) for guess in guesses), key=merit)

    def profiles_to_judge_by(self, coder: Coder) -> np.ndarray:
        """Return the profiles against which misfit is measured.

        The genes' factors hide a type that the reference lacks, by raising its markers in all other types. So
        the known profiles are corrected again beside one learned type, which is then left out.
        """
        if self.known is None or len(self.known) < len(coder.profiles):
            return coder.profiles
        few = replace(self, sample=self.sample[:: math.ceil(self.sample.shape[0] / _MAX_JUDGING_SPOTS)])
        return normalised(few._with_another_type(few._fit_factors(self.known)).model.atoms[:-1])

    def _with_learned_supports(self, problem: engine.Problem, profiles: np.ndarray) -> engine.Model:
        """Learn how many types a spot has and how common each is, with the profiles fixed."""
        n_types = len(profiles)
        blank = problem.initial_model()
        search = engine.PerSignalSearch.uniform(
            n_types, min(n_types, _MAX_TYPES_PER_SPOT), self.settings.beam_width
        )
        model = replace(
            blank, atoms=profiles, search=search, atom_prior=replace(blank.atom_prior, n_fixed=n_types)
        )
        problem = problem.changed(max_iter=_SUPPORT_ITERATIONS, tol=_MIN_GAIN_PER_SPOT / profiles.shape[1])
        model = engine.fit_from(model, problem).model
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

    Weights of 1/φ would all but silence the best markers, which vary most from cell to cell. So the weights
    follow 1/√φ, scaled to give the same total as 1/φ would.
    """
    weights = dispersions**-0.5
    return weights * (reads @ (1 / dispersions)) / (reads @ weights)


def _guesses(sample: sparse.csr_array, fit: engine.Fit) -> np.ndarray:
    """Guess at a missing type, by the spots in the long tail of each leading pattern of the residuals."""
    depth = sample.sum(axis=1)[:, None]
    mean = (fit.codes * depth @ fit.model.atoms).astype(np.float32)
    residuals = np.arcsinh((sample.toarray() - mean) / np.sqrt(mean + 1) / 3)
    scores = randomized_svd(residuals, min(_N_GUESSES, *residuals.shape), random_state=0)[0]
    tails = np.maximum(scores * np.where(np.sum(scores**3, axis=0) < 0, -1, 1), 0) ** 2
    return normalised((sample.T @ (tails / depth)).T) + 0.02 * sample.sum(axis=0) / sample.sum()
