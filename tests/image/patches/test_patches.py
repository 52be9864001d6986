from itertools import product

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.feature_extraction.image import extract_patches_2d, reconstruct_from_patches_2d

from mscapps.compute.threads import Workers
from mscapps.engine.model import in_standard_form, to_arrays
from mscapps.image.noise.model import Kernel
from mscapps.image.patches import passes as image_passes
from mscapps.image.patches.coding import PatchCoder, PatchSpace, cosine_atoms
from mscapps.image.patches.nonlocal_bayes import nearest_patches, wiener
from mscapps.image.pixels.cutting import PatchGrid


def test_cutting_and_averaging_agree_with_scikit_learn():
    rng = np.random.default_rng(0)
    image, grid = rng.random((11, 14, 3)), PatchGrid.covering((1, 11, 14), (1, 3, 5))
    np.testing.assert_array_equal(
        grid.patches(image[None]).reshape(-1, 3, 5, 3), extract_patches_2d(image, (3, 5))
    )
    patches = rng.random((len(grid), 3, 5, 3))
    total, weight = grid.overlay(patches, np.ones(len(grid)))
    np.testing.assert_allclose(
        (total / weight[..., None])[0], reconstruct_from_patches_2d(patches, image.shape)
    )


@pytest.mark.parametrize("seed", range(20))
def test_any_size_stride_tiling_and_weights_give_the_volume_back(seed):
    rng = np.random.default_rng(seed)
    volume = rng.random((*rng.integers(1, 14, 3), rng.integers(1, 4)))
    grid = PatchGrid.covering(
        volume.shape, tuple(rng.integers(1, np.add(volume.shape[:3], 1))), rng.integers(1, 7)
    )
    most = rng.integers(1, 40)
    tiles = grid.tiles(most)
    assert max(map(len, tiles)) <= most
    assert sorted(map(tuple, np.vstack([tile.corners() for tile in tiles]))) == list(product(*grid.starts))

    def weighted(tile):
        return tile, tile.patches(volume), rng.uniform(0.1, 1, len(tile))

    passes = image_passes.Passes(volume, Workers(), progress=False)
    np.testing.assert_allclose(passes.average("", tiles, weighted, volume.shape[3]), volume, rtol=1e-5)


def test_overlaps_are_averaged_by_weight():
    total, weight = PatchGrid.covering((1, 1, 3), (1, 1, 2)).overlay(
        np.array([[0.0, 0], [8, 8]]), np.array([3.0, 1])
    )
    assert (total[..., 0] / weight).ravel().tolist() == [0, 2, 8]


def test_tiles_leave_no_seams(quick, scene, noisy, monkeypatch):
    whole, model = quick(noisy(scene), sigma=12, return_model=True)
    monkeypatch.setattr(image_passes, "_CODED_PER_TILE", 30)
    monkeypatch.setattr(image_passes, "_GROUPS_PER_TILE", 12)
    np.testing.assert_allclose(model.transform(noisy(scene)), whole, atol=0.2)


def test_groups_are_the_nearest_patches_within_reach():
    patches = np.random.default_rng(0).random((3, 9, 10, 6), np.float32)
    places, reach = np.argwhere(np.ones((3, 9, 10))), np.array([1, 3, 2])
    distance = cdist(patches.reshape(-1, 6), patches.reshape(-1, 6))
    distance[(np.abs(places[:, None] - places) > reach).any(axis=2)] = np.inf
    np.testing.assert_array_equal(
        nearest_patches(patches, places.copy(), reach, 7), np.argsort(distance)[:, :7]
    )


@pytest.mark.parametrize("length", [5, 20])
def test_group_filter_is_the_gaussian_posterior_mean(length):
    spread, observed = np.random.default_rng(0).standard_normal((2, 3, 9, length))
    for prior, rows, found in zip(spread, observed, wiener(spread, observed, 0.7), strict=True):
        covariance = prior.T @ prior / len(prior)
        np.testing.assert_allclose(
            found, rows @ np.linalg.solve(covariance + 0.7 * np.eye(length), covariance), atol=1e-3
        )


def test_patch_estimate_matches_enumeration_under_correlated_noise():
    rng, space = np.random.default_rng(0), PatchSpace((1, 4, 4, 1), "gaussian", Kernel("exponential", 0.4))
    places = np.argwhere(np.ones((4, 4)))
    noise = np.exp(-0.4 * cdist(places, places))
    patches = (5 + rng.multivariate_normal(np.zeros(16), 0.3 * noise, 40)).astype(np.float32)
    start = cosine_atoms(space, patches, 3)
    model = in_standard_form(space.learn(space.signals(patches), start, sparsity=1, max_iter=1))
    atoms, arrays = model.atoms, to_arrays(model)
    coder = PatchCoder(space, atoms, arrays)
    found = coder.estimate(patches)[0]
    variances = arrays["code_variance"] / coder.model.family.correlation.at(0).inflation

    # No atom, or one of three, each with a nearly flat prior on the patch's level.
    priors = [1e6 + np.zeros((16, 16))] + [
        1e6 + v * np.outer(a, a) for a, v in zip(atoms, variances, strict=True)
    ]
    solved = np.array([np.linalg.solve(prior + noise, patches.T).T for prior in priors])
    log_determinants = np.array([np.linalg.slogdet(prior + noise)[1] for prior in priors])
    weight = np.exp(-0.5 * ((solved * patches).sum(axis=2) + log_determinants[:, None])) * [
        [3],
        [1],
        [1],
        [1],
    ]
    expected = np.einsum("si,sij->ij", weight / weight.sum(axis=0), solved @ np.array(priors))
    np.testing.assert_allclose(found, expected, atol=2e-3)
