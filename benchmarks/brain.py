"""Compare BrainNetworks with nilearn's DictLearning and CanICA, on the same cleaned data and seeds.

    python benchmarks/brain.py [DATA] [--parts face halves paper haxby phantom] [--seeds 0 1 2 3 4]
                               [--methods REGEX] [--record results.jsonl] [--figure paper.png] [--quick]

DATA is the folder that holds brain/, by default MSCAPPS_DATA. With --record, fits that the file lists already
are not repeated, so a long run can be done in pieces. Everything runs on one thread, and times are for `fit`
on the file.
"""

import argparse
import json
import os
import re
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib
import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.decomposition import CanICA, DictLearning
from nilearn.glm.first_level import compute_regressor
from nilearn.image import load_img, resample_to_img
from nilearn.maskers import NiftiMasker
from nilearn.masking import apply_mask
from scipy.optimize import linear_sum_assignment
from threadpoolctl import threadpool_limits

import mscapps as msc

OURS = partial(msc.tl.BrainNetworks, n_jobs=1, progress=False)
# The two thresholds share one slow ICA through a cache, so CanICA is not timed.
CACHE = tempfile.TemporaryDirectory()
ICA = partial(CanICA, memory=CACHE.name, memory_level=2)
METHODS = {
    "BrainNetworks": OURS,
    **{f"DictLearning, alpha={alpha}": partial(DictLearning, alpha=alpha) for alpha in (1, 3, 10)},
    "CanICA": ICA,
    "CanICA, no threshold": partial(ICA, threshold=None),
}
SIMPLE = {"BrainNetworks, simple model": partial(OURS, correlation=None)}
SMITH_NAMES = [
    "Medial visual", "Occipital pole", "Lateral visual", "Default mode", "Cerebellum", "Sensorimotor",
    "Auditory", "Executive control", "Right frontoparietal", "Left frontoparietal",
]  # fmt: skip

# A setting, a method, and what measures it.
Trials = Iterator[tuple[str, str, Callable[[], dict[str, float]]]]


def correlations(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.nan_to_num(np.abs(np.corrcoef(rows, others)[: len(rows), len(rows) :]))


def one_to_one(rows: np.ndarray, others: np.ndarray) -> float:
    r = correlations(rows, others)
    return float(r[linear_sum_assignment(r, maximize=True)].mean())


def size(args: argparse.Namespace, n_components: int) -> int:
    return 2 if args.quick else n_components


class FaceRun:
    def __init__(self, args: argparse.Namespace, seed: int) -> None:
        data = args.data
        self.path = data / "brain/spm_face/swar_mni6mm_smoothed_bold.nii.gz"
        self.templates = data / "brain/templates/smith09_rsn10_2mm.nii.gz"
        mask = nib.load(data / "brain/spm_face/mask_6mm.nii.gz")
        self.img: Any = nib.load(self.path).slicer[..., :20] if args.quick else self.path
        order = "nearest" if args.quick else "continuous"
        self.smith = apply_mask(resample_to_img(self.templates, mask, order), mask)
        self.settings = dict(mask=mask, smoothing_fwhm=None, high_pass=1 / 128, t_r=2.0, random_state=seed)

    def measure(self, estimator: Any) -> dict[str, float]:
        start = time.perf_counter()
        estimator.fit(self.img)
        seconds = np.nan if isinstance(estimator, CanICA) else time.perf_counter() - start
        best = correlations(self.smith, estimator.components_).max(axis=1).mean()
        return {"r": best, "seconds": seconds, "d": getattr(estimator, "sparsity_", np.nan)}


def face(args: argparse.Namespace, seed: int) -> Trials:
    run = FaceRun(args, seed)
    for name, make in (METHODS | SIMPLE).items():
        yield "K=20", name, partial(run.measure, make(n_components=size(args, 20), **run.settings))


def halves(args: argparse.Namespace, seed: int) -> Trials:
    run = FaceRun(args, seed)
    img = load_img(run.img)
    parts = img.slicer[..., : img.shape[3] // 2], img.slicer[..., img.shape[3] // 2 :]

    def measure(make: Any) -> dict[str, float]:
        fits = [make(n_components=size(args, 20), **run.settings).fit(part) for part in parts]
        return {
            "r": one_to_one(*(fit.components_ for fit in fits)),
            "d": getattr(fits[0], "sparsity_", np.nan),
        }

    for name, make in METHODS.items():
        yield "K=20", name, partial(measure, make)


def paper(args: argparse.Namespace, seed: int) -> Trials:
    run = FaceRun(args, seed)

    def measure(nets: Any) -> dict[str, float]:
        result = run.measure(nets)
        if args.figure and seed == args.seeds[0] and not nets.positive_code:
            msc.pl.network_matches(nets, run.templates, names=SMITH_NAMES, show=False, save=args.figure)
        return result

    for name, positive in (("BrainNetworks, signed maps", False), ("BrainNetworks", True)):
        nets = OURS(size(args, 100), correlation="gaussian", positive_code=positive, **run.settings)
        yield "K=100, Gaussian kernel", name, partial(measure, nets)


def haxby(args: argparse.Namespace, seed: int) -> Trials:
    folder, times = args.data / "brain/haxby", np.arange(121) * 2.5
    paths, mask = sorted(folder.glob("run*_1slice.nii.gz")), nib.load(folder / "mask_1slice.nii.gz")
    paths = paths[:2] if args.quick else paths
    cleaning = dict(smoothing_fwhm=None, high_pass=1 / 128, t_r=2.5)
    masker = NiftiMasker(mask, standardize="zscore_sample", detrend=True, **cleaning).fit()
    cleaned = np.vstack([masker.transform(path) for path in paths])
    tables = [pd.read_csv(path, sep="\t") for path in sorted(folder.glob("*events.tsv"))[: len(paths)]]
    blocks = [(table["onset"], table["duration"], np.ones(len(table))) for table in tables]
    responses = np.array(
        [
            np.concatenate([compute_regressor(run, hrf, times)[0][:, 0] for run in blocks])
            for hrf in (None, "spm")
        ]
    )

    def measure(estimator: Any) -> dict[str, float]:
        # The peers' own transform skips the cleaning, which would handicap them.
        courses = np.linalg.lstsq(estimator.fit(paths).components_.T, cleaned.T, rcond=None)[0]
        plain, delayed = correlations(responses, courses).max(axis=1)
        return {"r": plain, "r with HRF": delayed, "d": getattr(estimator, "sparsity_", np.nan)}

    for k in (10, 20):
        for name, make in METHODS.items():
            yield (
                f"K={k}",
                name,
                partial(measure, make(n_components=size(args, k), mask=mask, random_state=seed, **cleaning)),
            )


def phantom(args: argparse.Namespace, seed: int) -> Trials:
    brain = msc.datasets.make_brain(resolution=16 if args.quick else 6, random_state=seed)
    truth = apply_mask(brain.maps_img, brain.mask_img)
    settings = dict(
        n_components=8, mask=brain.mask_img, smoothing_fwhm=None, t_r=brain.t_r, random_state=seed
    )

    def measure(estimator: Any) -> dict[str, float]:
        try:
            found = estimator.fit(brain.imgs).components_
        except ValueError as error:
            # At a high alpha, DictLearning may leave every map empty.
            if "No component found" not in str(error):
                raise
            return {"r": 0.0}
        return {"r": one_to_one(truth, found), "d": getattr(estimator, "sparsity_", np.nan)}

    # The best alpha lies lower here, so the peer gets a finer choice.
    more = {f"DictLearning, alpha={alpha}": partial(DictLearning, alpha=alpha) for alpha in (2, 5)}
    for setting, band in (("unfiltered", {}), ("0.01-0.1 Hz", {"high_pass": 0.01, "low_pass": 0.1})):
        for name, make in (METHODS | more | SIMPLE).items():
            yield setting, name, partial(measure, make(**settings, **band))


PARTS = {part.__name__: part for part in (face, halves, paper, haxby, phantom)}


def warm_up() -> None:
    """Import and compile everything, so that no method is timed doing so."""
    brain = msc.datasets.make_brain(60, resolution=16, random_state=0)
    for make in (OURS, partial(DictLearning, alpha=1), partial(CanICA, n_init=1)):
        make(n_components=3, mask=brain.mask_img, random_state=0).fit(brain.imgs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, nargs="?", default=Path(os.environ.get("MSCAPPS_DATA", "")))
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    parser.add_argument("--methods", default="", help="only methods that match this regular expression")
    parser.add_argument("--record", type=Path)
    parser.add_argument("--figure", type=Path)
    parser.add_argument("--quick", action="store_true", help="tiny inputs, to check that it all runs")
    args = parser.parse_args()
    if args.quick:
        args.seeds, args.methods = [0], "^BrainNetworks$"
    if not (args.data / "brain").is_dir():
        print("Only the phantom is run: give the folder that holds brain/, or set MSCAPPS_DATA.")
        args.parts = ["phantom"]
    matplotlib.use("Agg")
    warnings.filterwarnings("ignore", module="nilearn|sklearn|__main__")

    lines = args.record.read_text().splitlines() if args.record and args.record.exists() else []
    rows = [json.loads(line) for line in lines]
    with CACHE, threadpool_limits(1):
        if not args.quick:
            warm_up()
        for part in args.parts:
            for seed in args.seeds:
                for setting, method, measure in PARTS[part](args, seed):
                    key = {"part": part, "setting": setting, "method": method, "seed": seed}
                    if not re.search(args.methods, method) or any(key.items() <= row.items() for row in rows):
                        continue
                    rows.append(key | {name: float(value) for name, value in measure().items()})
                    print(rows[-1], flush=True)
                    if args.record:
                        with args.record.open("a") as file:
                            print(json.dumps(rows[-1]), file=file)
    for part, table in pd.DataFrame(rows).query("part in @args.parts").groupby("part", sort=False):
        grouped = (
            table.drop(columns=["part", "seed"]).dropna(axis=1, how="all").groupby(["setting", "method"])
        )
        print(f"\n{part}\n{grouped.agg(['mean', 'min', 'max']).round(3).to_string(na_rep='')}")


if __name__ == "__main__":
    main()
