"""Measure how fMRI artefacts are told from networks and removed, guided fits, and clusters' error rate."""

import warnings
from functools import partial
from itertools import product
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from common import QUICK, correlations, data_path, run_parts, show, with_mean
from nibabel.affines import apply_affine
from nilearn import datasets
from nilearn.glm.first_level import spm_hrf
from nilearn.image import resample_to_img
from nilearn.maskers import NiftiMasker
from nilearn.masking import apply_mask, unmask
from scipy import ndimage, signal, stats
from threadpoolctl import threadpool_limits

import mscapps as msc
from mscapps.brain.results.clusters import significant

OURS = partial(msc.BrainNetworks, n_jobs=1, progress=False, random_state=0)
SMITH = "brain/templates/smith09_rsn10_2mm.nii.gz"
KINDS = ["motion rim", "ventricles", "white matter", "slices", "sagittal sinus"]


def on_mask(img: Any, mask: Any) -> np.ndarray:
    return apply_mask(resample_to_img(img, mask, "linear"), mask)


def artefact_maps(mask: Any) -> np.ndarray:
    inside = np.asarray(mask.dataobj) > 0
    voxels = np.argwhere(inside)
    x, y, z = apply_affine(mask.affine, voxels).T
    depth = ndimage.distance_transform_edt(inside)[inside]
    grey, white = (
        on_mask(load(), mask) for load in (datasets.load_mni152_gm_template, datasets.load_mni152_wm_template)
    )
    return np.array(
        [
            (depth < 1.5) * np.clip((y + 20) / 40, 0, 1),
            (depth > 3) * (z > 0) * (grey + white < 0.5),
            white**4,
            np.isin(voxels[:, 2], np.quantile(voxels[:, 2], [0.5, 0.75]).astype(int)),
            np.exp(-(x**2) / 50) * (depth < 2) * (z > 10) * (y < 20),
        ]
    )


def phantom(seed: int, mask: Any, maps: np.ndarray, strength: float, n: int = 200) -> dict[str, Any]:
    """Simulate ten networks and the five artefacts at a repetition time of 2 s."""
    rng = np.random.default_rng(seed)
    slow = signal.lfilter(spm_hrf(2.0, 1), 1, rng.standard_normal((n + 20, 12)), axis=0)[20:]
    head = np.cumsum(rng.normal(0, 0.02, (n, 6)) * (1 + 9 * (rng.random((n, 1)) < 0.05)), axis=0)
    motion = pd.DataFrame(head / [1, 1, 1, 50, 50, 50])
    motion.columns = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    pulse = np.sin(2 * np.pi * np.cumsum(rng.normal(0.35, 0.03, n)))
    spikes = rng.standard_normal(n) * (rng.random(n) < 0.1)
    # White matter and the sinus are as slow as the networks, so only their place gives them away.
    courses = np.column_stack([slow[:, :10], head[:, 1], pulse, slow[:, 10], spikes, slow[:, 11]])
    courses = strength * (courses - courses.mean(axis=0)) / courses.std(axis=0)
    noise = signal.lfilter([0.95], [1, -0.3], rng.standard_normal((n, maps.shape[1])), axis=0)
    wanted = 1000 + 10 * (courses[:, :10] @ maps[:10] + noise)
    series = wanted + 10 * courses[:, 10:] @ maps[10:]
    return {"img": unmask(series.astype(np.float32), mask), "motion": motion, "wanted": wanted}


def artefacts() -> None:
    mask = datasets.load_mni152_brain_mask(12 if QUICK else 6)
    networks = np.maximum(on_mask(data_path(SMITH), mask) - 2, 0)
    maps = np.vstack([networks / np.maximum(networks.max(axis=1, keepdims=True), 1e-9), artefact_maps(mask)])
    rows = []
    for seed, strength in [(0, 2.0)] if QUICK else [(s, size) for s in range(3) for size in (1.0, 2.0)]:
        run = phantom(seed, mask, maps, strength, 60 if QUICK else 200)
        nets = OURS(3 if QUICK else 15 + 2 * seed, mask=mask, t_r=2.0).fit(run["img"])
        msc.tl.find_artefacts(nets, confounds=run["motion"])
        r = np.nan_to_num(correlations(maps, nets.components_))
        source, is_found = r.argmax(axis=0), r.max(axis=0) > 0.5
        before, after = (
            signal.detrend(apply_mask(img, mask) - run["wanted"], axis=0).var()
            for img in (run["img"], *nets.clean(run["img"]))
        )
        flagged = source[is_found & nets.artefacts_]
        rows.append(
            {
                "strength": strength,
                "K": nets.n_components_,
                "networks found": np.sum(r[:10].max(axis=1) > 0.5),
            }
            | {"networks flagged": np.sum(flagged < 10), "artefact variance left": after / before}
            | {kind: 10 + number in flagged for number, kind in enumerate(KINDS)}
        )
    show("Smith's ten networks and five artefacts", pd.DataFrame(rows))


def guided() -> None:
    """Fit the first half of each child's run, and explain the second."""
    folder = data_path("brain/cni_rest")
    atlas = nib.load(folder / "cc200_atlas_2mm.nii.gz")
    with np.load(folder / "timeseries_cc200.npz") as stored:
        # The first 25 children shaped the design.
        children = list(stored.values())[25 : 26 if QUICK else None]
    regions = np.rint(atlas.get_fdata()).astype(int).squeeze()
    smith = np.moveaxis(resample_to_img(data_path(SMITH), atlas, "nearest").get_fdata(), -1, 0)
    yeo = resample_to_img(data_path("brain/templates/yeo7_FSLMNI2mm.nii.gz"), atlas, "nearest").get_fdata()
    rows = []
    for name, volumes in {"Smith": smith, "Yeo": [yeo.squeeze() == label for label in range(1, 8)]}.items():
        templates = np.array([ndimage.mean(volume, regions, np.arange(1, 201)) for volume in volumes])
        for child in children:
            first, second = (stats.zscore(signal.detrend(half, axis=0)) for half in np.array_split(child, 2))
            first, second = np.nan_to_num(first), np.nan_to_num(second)
            fits = {"templates": templates, "dual regression": solve(solve(templates.T, first.T).T, first)}
            for n_free in (0, 5):
                nets = OURS(len(templates) + n_free, templates=templates).fit(first)
                fits[f"guided, {n_free} free"] = nets.components_
            for method, maps in fits.items():
                r = np.corrcoef(maps[: len(templates)], templates)[: len(templates), len(templates) :]
                residuals = second - solve(maps.T, second.T).T @ maps
                rows.append(
                    {"templates": name, "method": method, "r with own": r.diagonal().mean()}
                    | {"own is best": np.mean(r.argmax(axis=1) == np.arange(len(r)))}
                    | {"held-out variance": 1 - np.sum(residuals**2) / np.sum(second**2)}
                )
    table = pd.DataFrame(rows).set_index(["templates", "method"])
    baseline = table.xs("dual regression", level="method")["held-out variance"].to_numpy()
    table["over dual regression"] = table["held-out variance"] - np.repeat(baseline, len(fits))
    groups = table.groupby(["templates", "method"])
    show("Guided fits of single children", groups.mean().assign(worst=groups["over dual regression"].min()))


def solve(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(design, values, rcond=None)[0]


def clusters() -> None:
    """Count the voxels that pass 0.05 outside their true network, with six networks or none among K = 8."""
    mask = datasets.load_mni152_brain_mask(16 if QUICK else 8)
    inside = np.asarray(mask.dataobj) > 0
    points = apply_affine(mask.affine, np.argwhere(inside))
    rows = []
    for strength, fwhm, seed in [(1, 0, 1)] if QUICK else product([0, 0.3, 1], [0, 10, 16], [1, 2, 3]):
        rng = np.random.default_rng(seed)
        centres = points[rng.choice(len(points), (6, 3))]
        truth = (np.linalg.norm(points - centres[:, :, None], axis=-1) < 22).any(axis=1) * (strength > 0)
        sigma = fwhm / np.sqrt(8 * np.log(2)) / mask.affine[2, 2]
        noise = ndimage.gaussian_filter(rng.standard_normal((*inside.shape, 150)), sigma, axes=(0, 1, 2))
        noise = signal.lfilter([1], [1, -0.3], noise[inside].T, axis=0)
        series = 100 + strength * rng.standard_normal((150, 6)) @ truth + noise / noise.std()
        nets = OURS(8, mask=mask, smoothing_fwhm=None).fit(unmask(series.astype(np.float32), mask))
        own = truth[correlations(nets.components_, truth).argmax(axis=1)]
        probability = apply_mask(nets.probability_img_, mask)
        peaks = nets.components_.max(axis=1, keepdims=True)
        cuts = {
            "fdr=0.05": significant(nets, 0.05),
            "probability over 0.5": probability > 0.5,
            "a quarter of the peak": nets.components_ > peaks / 4,
        }
        for cut, passes in cuts.items():
            found = [(passes & network)[(own == network).all(axis=1)].any(axis=0).sum() for network in truth]
            rows.append(
                {"signal": strength, "noise FWHM": fwhm, "cut": cut}
                | {"false share": np.sum(passes & ~own) / max(passes.sum(), 1)}
                | {"true voxels found": sum(found) / truth.sum() if strength else np.nan}
            )
    show("False voxels", pd.DataFrame(rows).groupby(["signal", "noise FWHM", "cut"]).mean().unstack())


def face() -> None:
    """Compare the filter's two paddings on the face run, and guide a fit of it by Smith's networks."""
    folder = data_path("brain/spm_face")
    mask, img = nib.load(folder / "mask_6mm.nii.gz"), nib.load(folder / "swar_mni6mm_smoothed_bold.nii.gz")
    img = img.slicer[..., :40] if QUICK else img
    smith = apply_mask(resample_to_img(data_path(SMITH), mask, "nearest" if QUICK else "continuous"), mask)
    rows = []
    for k, padding in product([2] if QUICK else range(16, 25), ["even", "odd"]):
        cleaning = {"standardize": "zscore_sample", "detrend": True, "high_pass": 1 / 128, "t_r": 2.0}
        masker = NiftiMasker(mask, clean_args={"butterworth__padtype": padding}, **cleaning)
        nets = OURS(k, mask=masker, smoothing_fwhm=None).fit(img)
        courses = nets.time_courses_[0]
        rows.append(
            {"K": k, "padding": padding, "Smith": correlations(smith, nets.components_).max(axis=1).mean()}
            | {"offset over 30 s": np.max(np.abs(courses[:15].mean(axis=0)) / courses.std(axis=0))}
        )
    show("The high-pass filter", with_mean(pd.DataFrame(rows).set_index(["K", "padding"]).unstack()))
    nets = OURS(
        10 if QUICK else 20, templates=smith, mask=mask, smoothing_fwhm=None, high_pass=1 / 128, t_r=2
    )
    r = correlations(nets.fit(img).components_[:10], smith)
    show("Guided by Smith's ten", pd.DataFrame({"closest": r.argmax(axis=1), "r with own": r.diagonal()}).T)
    print(f"Of the free components, {nets.artefacts_.sum()} are artefacts.")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="nilearn|sklearn|__main__")
    with threadpool_limits(1):
        run_parts(artefacts, guided, clusters, face)
