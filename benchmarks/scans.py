"""Denoising of MRI scans, against BM4D and DIPY's MP-PCA.

template     pieces of the MNI template with added noise
repeated     a real volume, scored against its repeat
diffusion    a simulated diffusion series
activations  responses planted in a functional series, and how much of them is left
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from common import QUICK, data_path, run_parts, show
from nilearn import datasets
from scipy import ndimage
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import mscapps as msc

SIDE = 12 if QUICK else 48


def ours(values: np.ndarray, sizes: tuple[float, ...] = (1, 1, 1), **options: object) -> np.ndarray:
    image = nib.Nifti1Image(values.astype(np.float32), np.diag([*sizes, 1]))
    brief = {"sample_size": 200, "max_iter": 2} if QUICK else {}
    return msc.tl.denoise(image, n_jobs=1, progress=False, **options | brief).get_fdata()


def bm4d(values: np.ndarray, sigma: float) -> np.ndarray:
    vars(np).setdefault("trapz", np.trapezoid)
    import bm4d as package

    profile = package.BM4DProfile()
    profile.num_threads = 1
    return package.bm4d(values, sigma, profile)


def mppca(values: np.ndarray) -> np.ndarray:
    """With DIPY's default blocks of 5 × 5 × 5 voxels, or of 11 × 11 in a single slice."""
    from dipy.denoise import localpca

    radius = np.array([5, 5, 0] if values.shape[2] == 1 else [2, 2, 2])
    return localpca.mppca(values, patch_radius=radius, suppress_warning=True)


def methods_for_series(**more: Callable) -> dict[str, Callable]:
    methods = {"noisy": np.copy, "mscapps": ours, **more}
    if find_spec("dipy"):
        return methods | {"MP-PCA": mppca}
    print("Skipped MP-PCA: pip install dipy.", file=sys.stderr)
    return methods


def with_time(method: Callable, values: np.ndarray) -> tuple[np.ndarray, float]:
    start = time.process_time()
    return method(values), time.process_time() - start


def magnitude(signal: np.ndarray, sigma: float, rng: np.random.Generator) -> np.ndarray:
    return np.hypot(signal + sigma * rng.normal(size=signal.shape), sigma * rng.normal(size=signal.shape))


def piece(image: nib.Nifti1Image, corner: tuple[int, int, int], side: int = SIDE) -> np.ndarray:
    return image.get_fdata()[tuple(slice(start, start + side) for start in corner)]


def template() -> None:
    fine, coarse = (datasets.load_mni152_template(resolution=size) for size in (1, 2))
    rng = np.random.default_rng(0)
    cases = {
        "1 mm, σ = 10": (piece(fine, (100, 60, 60)), 10, False),
        "2 mm, σ = 25": (piece(coarse, (45, 50, 25)), 25, False),
        "2 mm, magnitude, σ = 15": (piece(coarse, (45, 50, 25)), 15, True),
        "2 mm, mostly air, σ = 20": (piece(coarse, (40, 60, 40) if QUICK else (51, 69, 47)), 20, False),
    }
    scores = {}
    for case, (truth, sigma, rician) in cases.items():
        truth = 255 * truth
        noisy = magnitude(truth, sigma, rng) if rician else truth + sigma * rng.normal(size=truth.shape)
        for name, method in {"noisy": np.copy, "mscapps": ours, "BM4D": partial(bm4d, sigma=sigma)}.items():
            result, seconds = with_time(method, noisy)
            scores[case, name] = {
                "PSNR": peak_signal_noise_ratio(truth, result, data_range=255),
                "PSNR in the brain": peak_signal_noise_ratio(
                    truth[truth > 0], result[truth > 0], data_range=255
                ),
                "SSIM": structural_similarity(truth, result, data_range=255),
                "CPU s": seconds,
            }
    show("The MNI template; only BM4D is given σ", pd.DataFrame(scores).T)


def repeated() -> None:
    image = nib.load(Path(nib.__file__).parent / "tests/data/example4d.nii.gz")
    first, second = np.moveaxis(image.get_fdata()[np.s_[50:74, 30:54, 8:12] if QUICK else ...], 3, 0)
    sizes = image.header.get_zooms()[:3]
    results = {"noisy": first, "mscapps": ours(first, sizes)}
    with warnings.catch_warnings(action="ignore"):
        results["correlation='measured'"] = ours(first, sizes, correlation="measured")
    errors = {name: np.sqrt(np.mean((result - second)[first > 0] ** 2)) for name, result in results.items()}
    show("nibabel's example4d: root mean square difference from the second volume", pd.Series(errors), 2)


def tissues(side: int) -> list[np.ndarray]:
    """The shares of grey matter, white matter and fluid in a piece of the brain with some air beside it."""
    loaders = (
        datasets.load_mni152_gm_template,
        datasets.load_mni152_wm_template,
        datasets.load_mni152_brain_mask,
    )
    grey, white, brain = (piece(load(resolution=2), (6, 44, 40), side) for load in loaders)
    return [grey * brain, white * brain, np.clip(brain - grey - white, 0, 1)]


def diffusion() -> None:
    """Fibres bend smoothly through the white matter. Each tenth volume has b = 0, and the others 1,000."""
    rng, scores = np.random.default_rng(0), {}
    grey, white, fluid = (share[..., None] for share in tissues(12 if QUICK else 28))
    fibres = ndimage.gaussian_filter(rng.normal(size=(*grey.shape[:3], 3)), (3, 3, 3, 0))
    fibres /= np.linalg.norm(fibres, axis=3, keepdims=True)
    brain = (grey + white + fluid)[..., 0] > 0.5
    for n_volumes, sigma in ((20, 4),) if QUICK else ((20, 4), (60, 4), (60, 10)):
        directions, b = rng.normal(size=(3, n_volumes)), 1.0 * (np.arange(n_volumes) % 10 > 0)
        along = (fibres @ (directions / np.linalg.norm(directions, axis=0))) ** 2
        truth = 100 * grey * np.exp(-0.8 * b) + 80 * white * np.exp(-b * (0.3 + 1.4 * along))
        truth += 200 * fluid * np.exp(-3 * b)
        noisy = magnitude(truth, sigma, rng)
        methods = methods_for_series(**{"mscapps, floor kept": partial(ours, magnitude=False)})
        for name, method in methods.items():
            result, seconds = with_time(method, noisy)
            error = (result - truth)[brain]
            scores[n_volumes, sigma, name] = {"RMSE": np.sqrt(np.mean(error**2)), "bias": error.mean()}
            scores[n_volumes, sigma, name]["CPU s"] = seconds
    show("Diffusion, by volumes and σ: error in the brain", pd.DataFrame(scores).T, 2)


def planted(series: np.ndarray, centre: tuple[int, ...], radius: float, sigma: float) -> pd.DataFrame:
    """Plant a block response of several heights in a ball, and measure it again after denoising.

    The response that is left is the difference between the results with and without it.
    """
    course = ndimage.gaussian_filter1d(1.0 * (np.arange(series.shape[3]) // 10 % 2), 1.5)
    course -= course.mean()
    distance = np.linalg.norm(np.indices(series.shape[:3]).T - centre, axis=3).T
    ball, rim = distance <= radius, (distance > radius) & (distance <= radius + 1)
    scores = {}
    for name, method in methods_for_series().items():
        without = method(series)
        for height in (0.5, 1, 2):
            result = method(series + height * sigma * ball[..., None] * course)
            left = (result - without) @ course / (course @ course) / (height * sigma)
            scores[height, name] = {
                "height left": left[ball].mean(),
                "spread to the rim": left[rim].mean(),
                "voxels above half height": np.sum(left > 0.5) / ball.sum(),
                "variation left": np.sqrt(without.var(axis=3).mean() / series.var(axis=3).mean()),
            }
    return pd.DataFrame(scores).T.sort_index()


def activations() -> None:
    rng, side = np.random.default_rng(0), 8 if QUICK else 14
    anatomy = 1000 * piece(datasets.load_mni152_template(resolution=2), (30, 50, 45), side)
    series = anatomy[..., None] + 10 * rng.normal(size=(*anatomy.shape, 20 if QUICK else 120))
    show("Heights in σ, in 123 voxels with simulated noise", planted(series, (side // 2,) * 3, 3, 10), 2)
    run = nib.load(data_path("brain/haxby/run01_bold_1slice.nii.gz")).get_fdata()
    sigma = np.median(np.diff(run[run[..., 0] > 0]).std(axis=1)) / np.sqrt(2)
    show("Heights in σ, in 29 voxels of a real slice", planted(run, (20, 10, 0), 3, sigma), 2)


if __name__ == "__main__":
    run_parts(template, repeated, diffusion, activations)
