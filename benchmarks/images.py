"""Denoising against BM3D, non-local means, K-SVD and online dictionary learning.

Figures show only scikit-image's photographs. A peer with settings to choose gets, for each image, the one
that comes closest to the truth.
"""

import os
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from io import BytesIO
from itertools import product

import numpy as np
import pandas as pd
import peers
import spams
from common import QUICK, apart, data_path, peak_megabytes, result_path, run_parts, show, timed
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage
from skimage import color, data, io, metrics, restoration, transform

import mscapps as msc
from mscapps.image.pixels.cutting import PatchGrid

PHOTOGRAPHS = ("coins",) if QUICK else ("astronaut", "camera", "chelsea", "coffee", "coins")
SIDE, OMEGA = 24 if QUICK else 128, 0.25
# The paper's 1,600 patches of 12 × 12 are those at every third pixel.
PATCH, STRIDE, N_PATCHES, N_ATOMS = 12, 3, 1600, 8 if QUICK else 128
# The default, and the two for very noisy images, which suit correlated noise best.
BM3D_PROFILES = ("",) if QUICK else ("", "VN", "VNOld")

Images = dict[tuple[str, str], np.ndarray]


def square(image: np.ndarray, side: int = SIDE) -> np.ndarray:
    """The central square, grey, from 0 to 255."""
    grey = color.rgb2gray(image) * 255 if image.ndim == 3 else image.astype(float)
    length = min(grey.shape)
    top, left = (np.array(grey.shape) - length) // 2
    return transform.resize(grey[top : top + length, left : left + length], (side, side))


def load_images() -> Images:
    images = {("photographs", name): square(getattr(data, name)()) for name in PHOTOGRAPHS}
    if QUICK:
        return images
    files = sorted(data_path("images/set12").glob("*.png"))
    return images | {("set12", path.stem): square(io.imread(path)) for path in files}


def with_noise(images: Images, sigma: float, correlation: str | None) -> Iterator[tuple]:
    for number, (key, truth) in enumerate(images.items()):
        seed = 1000 * int(sigma) + number
        noise = msc.datasets.make_noise(
            truth.shape, sigma=sigma, correlation=correlation, omega=OMEGA, random_state=seed
        )
        yield key, truth, truth + noise


def mse(truth: np.ndarray, image: np.ndarray) -> float:
    return float(np.mean((truth - image) ** 2))


def psnr(truth: np.ndarray, image: np.ndarray, peak: float = 255) -> float:
    return float(10 * np.log10(peak**2 / max(mse(truth, image), 1e-12)))


def best(truth: np.ndarray, candidates: Iterator[np.ndarray]) -> np.ndarray:
    return min(candidates, key=lambda image: mse(truth, image))


def report(title: str, scores: dict[tuple, dict]) -> None:
    table = pd.DataFrame(scores.values(), pd.MultiIndex.from_tuples(scores, names=["level", "set", "image"]))
    means = table.groupby(["level", "set"]).mean(numeric_only=True)
    print(f"\n{title}\n{table.round(2).to_string()}\n\n{means.round(2).to_string()}", flush=True)


def ours(image: np.ndarray, **options: object) -> tuple[np.ndarray, "msc.tl.Denoiser"]:
    brief = {"n_components": 8, "stride": 2} if QUICK else {}
    return msc.tl.denoise(image, return_model=True, n_jobs=1, progress=False, **options | brief)


def bm3d(
    image: np.ndarray, sigma: float, correlated: bool = False, profile: str = "", threads: int = 1
) -> np.ndarray:
    """BM3D given the true σ or, for correlated noise, the true power spectrum."""
    vars(np).setdefault("trapz", np.trapezoid)
    import bm3d as package

    settings = getattr(package, f"BM3DProfile{profile}")()
    settings.num_threads = threads
    rows, columns = (np.minimum(np.arange(side), np.arange(side, 0, -1)) for side in image.shape[:2])
    spectrum = np.fft.fft2(np.exp(-OMEGA * np.hypot(rows[:, None], columns))).real.clip(min=0)
    if image.ndim == 3:
        return package.bm3d_rgb(image, sigma, settings)
    return package.bm3d(image, sigma**2 * image.size * spectrum if correlated else sigma, settings)


def dictionary_peer(image: np.ndarray, sigma: float, learner: str) -> Iterator[np.ndarray]:
    """Learn atoms at two settings, and code by matching pursuit down to each of several errors."""
    grid = PatchGrid.covering((1, *image.shape), (1, PATCH, PATCH), STRIDE)
    patches = grid.patches(image[None, ..., None])
    means = patches.mean(axis=1, keepdims=True)
    patches = patches - means
    for sparsity, penalty in ((2, 1.5), (5, 3.0)):
        atoms = (
            peers.ksvd(patches, N_ATOMS, sparsity, 0, n_iter=15)
            if learner == "K-SVD"
            else peers.spams_dictionary(patches, N_ATOMS, sparsity, 0, penalty=penalty * sigma)
        )
        for share in (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.15):
            error = (share * sigma * PATCH) ** 2
            codes = spams.omp(
                np.asfortranarray(patches.T), np.asfortranarray(atoms.T), eps=error, numThreads=1
            )
            total, weight = grid.overlay(codes.T @ atoms + means, np.ones(len(grid)))
            yield total[0, ..., 0] / weight[0]


def paper() -> None:
    """Sparse coding alone, without the refinement."""
    shared = {
        "patch_size": PATCH,
        "stride": STRIDE,
        "sample_size": N_PATCHES,
        "n_components": N_ATOMS,
        "refine": False,
    }
    scores, pictures = {}, {}
    for sigma in (20, 35):
        for key, truth, noisy in with_noise(load_images(), sigma, "exponential"):
            simple = (
                ours(noisy, sigma=share * sigma, correlation=None, **shared)[0] for share in (0.5, 0.7, 1)
            )
            results = {
                "Noisy": noisy,
                **{name: best(truth, dictionary_peer(noisy, sigma, name)) for name in ("K-SVD", "Online")},
                "Simple MSC": best(truth, simple),
                "Spatial MSC": ours(noisy, sigma=sigma, omega=OMEGA, **shared)[0],
            }
            scores[sigma, *key] = {name: mse(truth, image) for name, image in results.items()}
            if key[0] == "photographs":
                pictures[sigma, key[1]] = results
    report("The paper's experiment: MSE", scores)
    draw_paper(pictures)


def draw_paper(pictures: dict[tuple, dict]) -> None:
    grid = Figure(figsize=(13, 7), layout="constrained")
    for sigma, half in zip((20, 35), grid.subfigures(1, 2), strict=True):
        half.suptitle(f"σ = {sigma}")
        for name, row in zip(PHOTOGRAPHS, half.subplots(len(PHOTOGRAPHS), 5, squeeze=False), strict=True):
            for (method, image), panel in zip(pictures[sigma, name].items(), row, strict=True):
                panel.imshow(image, cmap="gray", vmin=0, vmax=255)
                panel.set_title(method if name == PHOTOGRAPHS[0] else "", size="medium")
                panel.set_axis_off()
    grid.savefig(result_path("images-grid.jpg"), dpi=110, pil_kwargs={"quality": 88})


def gaussian(sigmas: tuple[int, ...], correlation: str | None) -> None:
    scores = {}
    for sigma in sigmas:
        for key, truth, noisy in with_noise(load_images(), sigma, correlation):
            rivals = [bm3d(noisy, sigma, bool(correlation), profile) for profile in BM3D_PROFILES]
            blind, guess = ours(noisy)
            known, model = ours(noisy, sigma=sigma, correlation=correlation, omega=correlation and OMEGA)
            results = {
                "noisy": noisy,
                "BM3D": rivals[0],
                "BM3D, best": best(truth, iter(rivals)),
                "known": known,
                "known, unrefined": model.set_params(refine=False).transform(noisy),
                "blind": blind,
            }
            scores[sigma, *key] = {name: psnr(truth, image) for name, image in results.items()}
            scores[sigma, *key] |= {
                "right kind": guess.correlation_ == correlation,
                "sigma": guess.sigma_,
                "omega": guess.omega_,
            }
    report(f"Gaussian noise with correlation {correlation}: PSNR, and the blind estimate", scores)


def correlated() -> None:
    gaussian((20,) if QUICK else (20, 35), "exponential")


def white() -> None:
    gaussian((25,), None)


def texture() -> None:
    """What the blind default makes of textures that fill the image, and of images with no noise added."""
    textures = {}
    for name in ("brick", "grass", "gravel")[: 1 if QUICK else None]:
        whole = getattr(data, name)()
        textures |= {("crop", name): square(whole[192:320, 192:320]), ("shrunk", name): square(whole)}
    scores = {}
    for sigma, correlation, chosen in (
        (0, None, textures | load_images()),
        (25, None, textures),
        (20, "exponential", textures),
    ):
        for key, truth, noisy in with_noise(chosen, sigma, correlation):
            clean, guess = ours(noisy)
            scores[f"{correlation or 'white'} {sigma}", *key] = {
                "noisy": psnr(truth, noisy) if sigma else np.nan,
                "blind": psnr(truth, clean),
                "kind": guess.correlation_,
                "sigma": guess.sigma_,
            }
    report("Texture: PSNR, and the blind estimate", scores)


def from_anscombe(value: np.ndarray) -> np.ndarray:
    """The exact unbiased inverse, by interpolation in the transform's expected value."""
    from scipy.stats import poisson

    rates, counts = np.linspace(0, 30, 601), np.arange(100)
    return np.interp(value, poisson.pmf(counts, rates[:, None]) @ (2 * np.sqrt(counts + 3 / 8)), rates)


def non_local_means(counts: np.ndarray) -> Iterator[np.ndarray]:
    """On the Anscombe transform and on the counts themselves."""
    root, deviation = 2 * np.sqrt(counts + 3 / 8), counts.mean() ** 0.5
    for size, distance, h in product((3, 5, 7), (3, 6, 11), (0.3, 0.45, 0.6, 0.8)):
        yield from_anscombe(restoration.denoise_nl_means(root, size, distance, h, sigma=1))
        yield restoration.denoise_nl_means(1.0 * counts, size, distance, h * deviation, sigma=deviation)


def photons() -> None:
    scores = {}
    for peak, (number, (key, image)) in product((2, 10), enumerate(load_images().items())):
        truth = image * peak / image.max()
        counts = np.random.default_rng(1000 * peak + number).poisson(truth)
        clean, model = ours(counts, family="poisson")
        root = 2 * np.sqrt(counts + 3 / 8)
        results = {
            "noisy": counts,
            "non-local means": best(truth, non_local_means(counts)),
            "Anscombe + BM3D": best(
                truth, (from_anscombe(bm3d(root, 1.0, profile=name)) for name in BM3D_PROFILES[:2])
            ),
            "MSC": clean,
            "MSC, unrefined": model.set_params(refine=False).transform(counts),
        }
        scores[peak, *key] = {name: psnr(truth, image, peak) for name, image in results.items()}
    report("Poisson noise: PSNR", scores)


def real_images() -> dict[tuple[str, str], list[np.ndarray]]:
    """Each noisy image with its reference, by kind of instrument and name."""
    files = sorted(data_path("images/real").glob("*_noisy.png"))
    crop = np.s_[:SIDE, :SIDE] if QUICK else ...
    return {
        tuple(path.stem.removesuffix("_noisy").split("_", 1)): [
            io.imread(each)[crop] for each in (path, path.with_name(path.name.replace("_noisy", "_clean")))
        ]
        for path in (files[-1:] if QUICK else files)
    }


def tuned(denoise: Callable[[float], np.ndarray], guess: float, truth: np.ndarray) -> np.ndarray:
    """The result at the best strength: steps of a half while they help, and then the top of a parabola."""

    @cache
    def result(step: float) -> np.ndarray:
        return denoise(guess * 1.5**step)

    def score(step: float) -> float:
        return psnr(truth, result(step))

    if QUICK:
        return result(0)
    top = 0
    while (better := max((top, top + 1, top - 1), key=score)) != top:
        top = better
    below, at, above = score(top - 1), score(top), score(top + 1)
    return result(max(top, top + (above - below) / (2 * (2 * at - above - below)), key=score))


def at_best(denoise: Callable[[float], np.ndarray], guess: float, truth: np.ndarray) -> float:
    return psnr(truth, tuned(denoise, guess, truth))


def bm3d_at_best(noisy: np.ndarray, truth: np.ndarray) -> float:
    return at_best(partial(bm3d, noisy.astype(float)), mse(truth, noisy) ** 0.5, truth)


def blind_scores(noisy: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    clean, model = ours(noisy)
    results = {"noisy": noisy, "unrefined": model.set_params(refine=False).transform(noisy), "MSC": clean}
    return {name: psnr(truth, image) for name, image in results.items()}


def both_scores(truth: np.ndarray, image: np.ndarray) -> dict[str, float]:
    colours = 2 if truth.ndim == 3 else None
    similarity = metrics.structural_similarity(truth, 1.0 * image, data_range=255, channel_axis=colours)
    return {"PSNR": psnr(truth, image), "SSIM, %": 100 * similarity}


def real() -> None:
    scores = {}
    for key, (noisy, reference) in real_images().items():
        truth, (clean, model) = 1.0 * reference, ours(noisy)
        results = {
            "noisy": noisy,
            "blur, best width": tuned(partial(ndimage.gaussian_filter, 1.0 * noisy, axes=(0, 1)), 1, truth),
            "unrefined": model.set_params(refine=False).transform(noisy),
            "MSC": clean,
        }
        scores |= {(name, *key): both_scores(truth, image) for name, image in results.items()}
    report("Real noise, with nothing given", scores)


def real_bm3d() -> None:
    scores = {}
    for key, (noisy, reference) in real_images().items():
        truth = 1.0 * reference
        result = tuned(partial(bm3d, 1.0 * noisy), mse(truth, noisy) ** 0.5, truth)
        scores["BM3D, best σ", *key] = both_scores(truth, result)
    report("Real noise", scores)


def textured() -> None:
    """The real noise of each camera image, added to colour scenes that have no flat part."""
    scenes = {
        "stained tissue": data.immunohistochemistry(),
        "cat": data.chelsea()[30:, 80:],
        "motorcycle": data.stereo_motorcycle()[0][150:, 250:],
        "green grass": 15 + data.grass()[..., None] * [0.7, 1, 0.4],
        "red gravel": 15 + data.gravel()[..., None] * [1, 0.35, 0.25],
        "coffee": data.coffee()[100:, 300:],
    }
    pairs = [(key[1], *pair) for key, pair in real_images().items() if key[0] == "camera"]
    scores = {}
    for number, (name, scene) in enumerate(scenes.items() if pairs else ()):
        halved = transform.downscale_local_mean(scene[: 2 * SIDE, : 2 * SIDE], (2, 2, 1))
        truth = ndimage.gaussian_filter(halved, (0.6, 0.6, 0)).clip(0, 255)
        for camera, noisy, reference in pairs[number % 2 :: 2]:
            image = np.rint(truth + (1.0 * noisy - reference)[:SIDE, :SIDE]).clip(0, 255)
            scores["gain", name, camera] = {"dB": psnr(truth, ours(image)[0]) - psnr(truth, image)}
    if scores:
        report("Real camera noise on textured scenes", scores)


def movie() -> None:
    """Ten frames of an sCMOS camera, against the mean of the next ten."""
    frames = io.imread(data_path("images/movies/tirf_200Hz.tif"))[:, 64 : 64 + SIDE, 64 : 64 + SIDE].astype(
        float
    )
    noisy, truth = frames[:10], frames[10:].mean(axis=0)
    results = {
        "each frame alone": ours(noisy[4])[0],
        "as a movie": ours(noisy)[0][4],
        "blur in the frame, best width": tuned(partial(ndimage.gaussian_filter, noisy[4]), 1, truth),
    }
    gains = {name: psnr(truth, image) - psnr(truth, noisy[4]) for name, image in results.items()}
    show("dB gained on the fifth frame", pd.Series(gains), 2)


def photographed(scene: np.ndarray, quality: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Through a Bayer sensor, bilinear demosaicing, gamma and JPEG; and the same without noise or JPEG."""
    sites = np.tile(np.eye(3)[[[0, 1], [1, 2]]], (len(scene) // 2, len(scene) // 2, 1))
    box, cross = np.outer([1, 2, 1], [1, 2, 1]) / 4, np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]) / 4

    def developed(light: np.ndarray) -> np.ndarray:
        planes = np.moveaxis(light * sites, 2, 0)
        planes = [
            ndimage.convolve(p, k, mode="mirror") for p, k in zip(planes, (box, cross, box), strict=True)
        ]
        return 255 * np.dstack(planes).clip(0, 1) ** (1 / 2.2)

    light = (scene / 255) ** 2.2
    photo = developed((rng.poisson(150 * light) + rng.normal(0, 1.5, light.shape)) / 150)
    Image.fromarray(np.rint(photo).astype(np.uint8)).save(file := BytesIO(), "JPEG", quality=quality)
    return np.asarray(Image.open(file)), developed(light)


def instruments() -> None:
    """Noise simulated through whole instruments."""
    rng, side = np.random.default_rng(0), SIDE * 3 // 2
    grey, colour = square(data.coins(), side), data.coffee()[100 : 100 + side, 200 : 200 + side]
    light, grain, bright = grey**2 / 255, rng.normal(size=grey.shape), 1.5 * grey - 60
    cases = {
        "sparse photons": (510.0 * rng.poisson(light / 510), light),
        "photons and read noise": (100 + 6 * (rng.poisson(light / 6) + grain), 100 + light),
        "clipped": (np.clip(bright + 25 * grain, 0, 255), np.clip(bright, 0, 255)),
        "smeared scan lines": (grey + ndimage.uniform_filter1d(50 * grain, 4, axis=1), grey),
        "demosaiced, JPEG 92": photographed(colour, 92, rng),
        "demosaiced, JPEG 75": photographed(colour, 75, rng),
    }
    scores = {("simulated", "instruments", name): blind_scores(*pair) for name, pair in cases.items()}
    report("Simulated instruments, with nothing given: PSNR", scores)


def speed() -> None:
    """Seconds on all cores, once the kernels are compiled. MSC is given nothing."""
    truth, scores = data.camera()[:: 20 if QUICK else 1, :: 20 if QUICK else 1].astype(float), {}
    grainy = truth + msc.datasets.make_noise(truth.shape, sigma=25, correlation=None, random_state=0)
    smooth = truth + msc.datasets.make_noise(truth.shape, sigma=20, omega=OMEGA, random_state=0)
    counts = np.random.default_rng(0).poisson(truth / 25.5)
    cases = {
        "white": (grainy, "gaussian", 1, lambda: bm3d(grainy, 25, threads=0)),
        "correlated": (smooth, "gaussian", 1, lambda: bm3d(smooth, 20, True, threads=0)),
        "poisson": (
            counts,
            "poisson",
            25.5,
            lambda: from_anscombe(bm3d(2 * np.sqrt(counts + 3 / 8), 1.0, threads=0)),
        ),
    }
    bm3d(grainy[:32, :32], 25)
    for name, (image, family, gain, peer) in cases.items():
        ours(image[:48, :48], family=family)
        start = time.perf_counter()
        clean = msc.tl.denoise(image, family=family, progress=False)
        middle = time.perf_counter()
        rival = peer()
        scores[name] = {"MSC s": middle - start, "BM3D s": time.perf_counter() - middle}
        scores[name] |= {"MSC dB": psnr(truth, gain * clean), "BM3D dB": psnr(truth, gain * rival)}
    print(f"\n512 × 512 on {os.cpu_count()} cores\n{pd.DataFrame(scores).T.round(2).to_string()}")
    seconds = {}
    for key, (noisy, reference) in real_images().items():
        sigma = 2 * mse(1.0 * reference, noisy) ** 0.5
        seconds["real", *key] = {
            "MSC s": timed(msc.tl.denoise, noisy, progress=False)[0],
            "BM3D s": timed(bm3d, noisy.astype(float), sigma, threads=0)[0],
        }
    report("Real images of 256 × 256: seconds", seconds)


def large_image() -> str:
    """Correlated noise has the largest patches."""
    truth = square(data.camera()) if QUICK else np.tile(data.camera(), (8, 8))
    noisy = msc.datasets.make_noise(truth.shape, sigma=20, omega=OMEGA, random_state=0) + truth
    start = time.process_time()
    clean = msc.tl.denoise(noisy, progress=False)
    seconds = time.process_time() - start
    gain = f"{psnr(truth, noisy):.2f} to {psnr(truth, clean):.2f} dB"
    return f"{len(truth)} × {len(truth)}: {gain}, {seconds:.0f} CPU s, a peak of {peak_megabytes():.0f} MB"


def memory() -> None:
    print(f"\n{apart(large_image)}")


if __name__ == "__main__":
    run_parts(
        paper,
        correlated,
        white,
        texture,
        photons,
        real,
        real_bm3d,
        textured,
        movie,
        instruments,
        speed,
        memory,
    )
