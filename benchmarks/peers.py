"""Dictionary learners to compare with. Signals and atoms are rows."""

import numpy as np
import spams


def omp(X: np.ndarray, atoms: np.ndarray, sparsity: int) -> np.ndarray:
    """Code signals by SPAMS's orthogonal matching pursuit."""
    return spams.omp(np.asfortranarray(X.T), np.asfortranarray(atoms.T), L=sparsity, numThreads=1).T.toarray()


def ksvd(X: np.ndarray, n_atoms: int, sparsity: int, seed: int, n_iter: int = 30) -> np.ndarray:
    """K-SVD (Aharon, Elad and Bruckstein 2006); an unused atom is replaced by the worst-fitted signal."""
    X = np.asarray(X, dtype=np.float64)
    atoms = X[np.random.default_rng(seed).choice(len(X), n_atoms, replace=False)] + 1e-9
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    for _ in range(n_iter):
        codes = omp(X, atoms, sparsity)
        residual = X - codes @ atoms
        worst = iter(np.argsort(-np.sum(residual**2, axis=1)))
        for k in range(n_atoms):
            users = np.flatnonzero(codes[:, k])
            if not len(users):
                atoms[k] = X[next(worst)] + 1e-9
                atoms[k] /= np.linalg.norm(atoms[k])
                continue
            target = residual[users] + np.outer(codes[users, k], atoms[k])
            # The leading singular vector, by power steps from the present atom.
            for _ in range(3):
                atoms[k] = (target @ atoms[k]) @ target
                atoms[k] /= np.linalg.norm(atoms[k])
            residual[users] = target - np.outer(target @ atoms[k], atoms[k])
    return atoms


def spams_dictionary(
    X: np.ndarray, n_atoms: int, sparsity: int, seed: int, penalty: float | None = None, n_batches: int = 100
) -> np.ndarray:
    """Online dictionary learning (Mairal et al. 2009): the lasso with `penalty`, or else `sparsity` atoms."""
    rng = np.random.default_rng(seed)
    X = np.asarray(X, dtype=np.float64)[rng.permutation(len(X))]
    start = X[:n_atoms] + 1e-9
    start /= np.linalg.norm(start, axis=1, keepdims=True)
    coding = {"mode": 3, "lambda1": float(sparsity)} if penalty is None else {"mode": 2, "lambda1": penalty}
    return spams.trainDL(
        np.asfortranarray(X.T),
        D=np.asfortranarray(start.T),
        iter=n_batches,
        batchsize=min(256, len(X)),
        numThreads=1,
        verbose=False,
        **coding,
    ).T
