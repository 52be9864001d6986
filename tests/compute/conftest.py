import numpy as np
import pytest


@pytest.fixture(scope="session")
def planted():
    """Signals of two random unit atoms each, as Gaussian values or as counts, and the atoms."""

    def make(n, m=40, n_atoms=6, family="gaussian", seed=0):
        rng = np.random.default_rng(seed)
        atoms = rng.standard_normal((n_atoms, m))
        atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
        codes = np.zeros((n, n_atoms))
        support = np.argsort(rng.random((n, n_atoms)), axis=1)[:, :2]
        np.put_along_axis(codes, support, rng.uniform(4, 9, (n, 2)) * rng.choice([-1, 1], (n, 2)), axis=1)
        if family == "gaussian":
            return codes @ atoms + rng.standard_normal((n, m)), atoms
        return rng.poisson(np.exp(0.4 * codes @ atoms)).astype(float), atoms

    return make
