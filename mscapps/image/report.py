"""The report on a denoised image."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mscapps.figures.colours import distinct_colours
from mscapps.figures.output import Drawn, Output
from mscapps.image.denoise import Denoiser, fitted_state
from mscapps.image.files.nifti import is_nifti
from mscapps.image.fitted import FittedDenoiser, Record, ResultRecord
from mscapps.image.noise.model import MEASURED, Noise
from mscapps.image.noise.spectrum import FIRST_OMEGA
from mscapps.image.patches.defaults import is_instrumental
from mscapps.image.pixels.defects import repair
from mscapps.image.pixels.picture import Picture, fingerprint
from mscapps.image.plot import results as plot
from mscapps.image.plot.noise import draw_noise
from mscapps.image.series import open_pair, read_result
from mscapps.image.slider import slider_part
from mscapps.messages import counted
from mscapps.report.page import Page, Part, Plot, Section, Table, build_page, write_page
from mscapps.report.phrases import EM, kernel_name, listed, method, paragraph, seed_sentence, when

_ZOOM_PIXELS = 64
_SIGMAS_SHOWN = 4


def denoising(
    model: Denoiser,
    path: str | os.PathLike[str],
    *,
    noisy: Any,
    clean: Any,
    title: str = "Denoised image",
    warnings: Sequence[Any] = (),
) -> None:
    """Write a page with the image before and after, the noise, the atoms and their use, and methods.

    Parameters
    ----------
    model : Denoiser
        A fitted denoiser, as from ``mscapps.tl.denoise(noisy, return_model=True)``.
    path : path
        The HTML file to write. It holds its figures, and refers to no other file.
    noisy, clean : array or path
        The image that was denoised, and the result.
    title : str
        The page's heading.
    warnings : sequence
        Messages to list on the page, such as those that :class:`warnings.catch_warnings` recorded.
    """
    write_page(image_page(model, noisy, clean, title), path, warnings)


def image_page(model: Denoiser, noisy: Any, clean: Any, title: str, overview: Part | None = None) -> Page:
    """Assemble the report on one image. An `overview` of all the images of a batch goes first."""
    fitted, clean = fitted_state(model), read_result(clean)
    record, has_atoms = fitted.record, bool(len(fitted.atoms))
    picture, shown = open_pair(noisy, clean, model.channel_axis, model.alpha)
    repaired = repair(picture, outliers=not (model.keep_outliers or is_nifti(noisy))).picture
    table = _noise_table(fitted.noise, repaired, shown)
    sigmas = ", ".join(f"{sigma:.3g}" for sigma in table["sigma"][:_SIGMAS_SHOWN])
    facts = {
        "Pixels": _shape_text(picture.volume.shape[:3]),
        "Channels": str(picture.volume.shape[3]),
        "Noise": _kind_of_noise(fitted.noise),
        "Its deviation": sigmas + when(len(table) > _SIGMAS_SHOWN, ", …"),
        "Atoms": str(len(fitted.atoms)),
    }
    # `stride` and `refine` may have been changed since the fit, so they are known only for a recorded result.
    matches = [result for result in record.results if result.image == fingerprint(clean)]
    result = matches[0] if len(matches) == 1 else None
    params = {k: v for k, v in (record.params or model.get_params()).items() if k not in ("stride", "refine")}
    if result:
        params = dict(sorted((params | {"stride": result.stride, "refine": result.refine}).items()))

    parts = [
        ("All images", overview or Part()),
        ("Image", slider_part(picture, shown, table["ratio"])),
        ("Image", _image_part(picture, shown)),
    ]
    methods = f"The noise was taken as zero, so the image was left unchanged by mscapps {record.version}."
    if fitted.low_rank:
        methods = f"The series was denoised with mscapps {record.version}."
        parts.append(("Noise", _noise_part(fitted, repaired, shown, _series_methods(fitted))))
    elif has_atoms:
        methods = f"The image was denoised by {method(record.version)}."
        noise_methods = _noise_methods(fitted.noise, record.params or {}, _source(record, picture))
        parts.append(("Noise", _noise_part(fitted, repaired, shown, noise_methods)))
        parts.append(("Atoms", _atoms_part(model, picture, result)))
    parts.append(("Fit", _fit_part(fitted.objective, table)))
    note = when(has_atoms and not result, "Add the stride, and whether refine was on for this result.")
    return build_page(title, facts, parts, methods=methods, parameters=params, methods_note=note)


def _image_part(picture: Picture, clean: np.ndarray) -> Part:
    zoom = min(_ZOOM_PIXELS, min(picture.volume.shape[1:3]) // 2)
    caption = (
        "The image before and after denoising, and what was removed, which should show nothing of the scene "
        f"but its brightness. The marked square is enlarged below.{_plane_remark(picture)}"
    )
    return Part([Plot("denoised", caption, partial(plot.denoised, picture, clean, zoom=zoom))])


def _noise_part(fitted: FittedDenoiser, repaired: Picture, clean: np.ndarray, methods: str) -> Part:
    caption = (
        "The noise's variance at each brightness, and its spectrum, which is flat for white noise. Lines "
        "show the model, and dots show what was removed. Dots well above a line mean that detail was lost. "
        "They fall below it where the scene hides the noise, as at low frequencies."
    )
    figure = Plot("noise", caption, partial(draw_noise, fitted.noise, repaired, clean))
    floor = when(
        fitted.floor_sigma,
        f"The bias of magnitudes was removed by inverting the mean of a Rice distribution with σ = "
        f"{fitted.floor_sigma:.3g}.",
    )
    return Part([figure], methods=paragraph(methods, floor))


def _atoms_part(model: Denoiser, picture: Picture, result: ResultRecord | None) -> Part:
    caption = f"Where the strongest atoms are used.{_plane_remark(picture)}"
    figures: Section = [
        Plot("atoms", "The dictionary's atoms.", partial(plot.mosaic, model)),
        Plot("atom_usage", caption, partial(plot.atom_usage, model, picture)),
    ]
    return Part(figures, methods=_patch_methods(fitted_state(model), picture, result))


def _fit_part(objective: np.ndarray, table: pd.DataFrame) -> Part:
    caption = (
        "The noise's standard deviation, and the root mean square of what was removed. A ratio well above 1 "
        "means that detail was lost, and one well below 1 means that noise remains."
    )
    remark = "Denoising runs EM at a fixed sparsity, so it has no BIC curve. Judge it by what it removed."
    items: Section = [remark, Table(caption, table)] if len(objective) else [Table(caption, table)]
    if len(objective) > 1:
        caption = "The objective that EM maximises. EM is given few iterations, and need not converge."
        items.append(Plot("objective", caption, partial(_draw_objective, objective)))
    return Part(items, tables={"noise": table})


def _plane_remark(picture: Picture) -> str:
    return when(len(picture.volume) > 1, " The middle plane is shown.")


def _draw_objective(objective: np.ndarray, **display: Any) -> Drawn:
    output = Output("objective", ax=None, **display)
    (panel,) = output.panels([(0, 0)], (3.8, 2.6))
    panel.plot(np.arange(1, len(objective) + 1), objective, marker=".", color=distinct_colours(1)[0])
    panel.set(xlabel="EM iteration", ylabel="Objective")
    panel.locator_params(axis="x", integer=True)
    panel.spines[["top", "right"]].set_visible(False)
    return output.finish([panel])


def _shape_text(shape: tuple[int, ...]) -> str:
    """Format planes, rows and columns, leaving out a single plane."""
    return " × ".join(map(str, shape if shape[0] > 1 else shape[1:]))


def _noise_table(noise: Noise, picture: Picture, clean: np.ndarray) -> pd.DataFrame:
    """Compare each channel's modelled noise with the root mean square of what was removed."""
    before, after = picture.volume, picture.as_volume(clean)
    known = np.broadcast_to(True, before.shape) if picture.gaps is None else ~picture.gaps
    squares = np.zeros(before.shape[3])
    for at in picture.strips():
        squares += np.sum(np.where(known[at], before[at] - after[at].astype(float), 0) ** 2, axis=(0, 1))
    removed = np.sqrt(squares / known.sum(axis=(0, 1, 2)))
    sigma = noise.sigma
    if noise.family == "poisson":
        # The variance of a count is its mean.
        sigma = np.sqrt(sigma * (before.mean(axis=(0, 1, 2), dtype=float) - noise.offset))
    table = pd.DataFrame({"channel": range(len(removed)), "sigma": sigma, "removed": removed})
    return table.assign(ratio=table["removed"] / table["sigma"].where(table["sigma"] > 0))


def _kind_of_noise(noise: Noise) -> str:
    if not len(noise.mixing):
        return "none"
    if noise.family == "poisson":
        return "Poisson"
    kernel, varying = noise.kernel, when(any(noise.curves), ", varying with brightness")
    if kernel.name is None:
        return f"white Gaussian{varying}"
    if kernel.name == MEASURED:
        return f"correlated Gaussian (measured spectrum){varying}"
    shape = f"ω = {kernel.omega:.3g}" + when(kernel.nugget, f", nugget {kernel.nugget:.2g}")
    return f"correlated Gaussian ({kernel_name(kernel.name)} kernel, {shape}){varying}"


def _patch_methods(fitted: FittedDenoiser, picture: Picture, result: ResultRecord | None) -> str:
    """Describe how the atoms were learned and applied. Without a `result`, omit the stride and refinement."""
    record, n_iter = fitted.record, len(fitted.objective)
    seed = str((record.params or {}).get("random_state"))
    size = _shape_text(fitted.space.shape[:3])
    limit = when(record.sparsity, f", and a patch could use at most {record.sparsity}")
    steps = f", at steps of at most {counted(result.stride, 'pixel')}," if result else ""
    kept = when(fitted.space.kernel.table is None, ", keeping any residual that clearly exceeded the noise,")
    count = f"{record.n_patches:,} " if record.n_patches else ""
    patches = f"{count}patches of {_source(record, picture)}"
    origin = f"were learned from {patches} by {n_iter} iterations of {EM}, starting from cosines"
    refined = result and result.refine
    return paragraph(
        f"The dictionary had {counted(len(fitted.atoms), 'atom')} of {size} pixels{limit}.",
        # The first iteration only scores the starting atoms.
        f"The atoms {origin if n_iter > 1 else 'were fixed cosines'}.",
        f"Patches{steps} were estimated from their posterior mean codes{kept} and combined by a weighted "
        "average.",
        when(
            refined,
            "That estimate then guided the second step of non-local Bayes (Lebrun et al. 2013), which "
            "filters groups of similar patches together, under the same form of noise.",
        ),
        when(
            refined and fitted.in_cubes,
            "It was run again with smaller patches, and flat parts were smoothed.",
        ),
        when(
            refined and fitted.noise.repeats == "planes",
            "Detail that recurred in the residuals of successive planes was restored.",
        ),
        when(refined and is_instrumental(fitted.noise), "That step was repeated at half the resolution."),
        seed_sentence(int(seed) if seed.isdigit() else None),
    )


def _series_methods(fitted: FittedDenoiser) -> str:
    """Describe how a long series of volumes was denoised."""
    sigma, given = fitted.noise.sigma[0], (fitted.record.params or {}).get("sigma") is not None
    return paragraph(
        "In overlapping blocks of voxels, the mean of each voxel and the block's mean time course were kept, "
        "with the principal components that exceeded the Marchenko-Pastur bound for noise (Veraart et al. "
        "2016). The blocks' estimates were combined by a weighted average.",
        f"The noise's standard deviation was given as {sigma:.3g}."
        if given
        else f"The noise was estimated from each block's eigenvalues; its median deviation was {sigma:.3g}.",
    )


def _source(record: Record, picture: Picture) -> str:
    """Say what the denoiser was fitted to."""
    if record.series:
        return "planes from all along the series"
    if record.image is None:
        return "a training image"
    return "the image itself" if record.image == fingerprint(picture.pixels) else "another image"


def _noise_methods(noise: Noise, params: dict[str, Any], source: str) -> str:
    """Describe the noise model, and say which of its values were supplied and which were estimated."""
    if noise.family == "poisson":
        return "The noise was modelled as Poisson."
    sigmas = listed(f"{sigma:.3g}" for sigma in noise.sigma)
    values = {"sigma": "the standard deviation"}
    if params.get("gain") is not None:
        values = {"gain": "the gain", "offset": "the offset", "sigma": "the read noise"}
    if noise.kernel.name == MEASURED:
        values["spectrum"] = "the spectrum"
    # With too few patches to estimate ω from, it stays at its first guess.
    elif noise.kernel.name and (params.get("omega") or noise.kernel.omega != FIRST_OMEGA):
        values["omega"] = "ω"
    given = listed(words for name, words in values.items() if params.get(name) is not None)
    found = listed(words for name, words in values.items() if params and params.get(name) is None)
    return paragraph(
        f"The noise was modelled as {_kind_of_noise(noise)}, with standard deviation {sigmas}.",
        when(given, f"A value was supplied for {given}."),
        when(found, f"The cosine spectra of patches of {source} were used to estimate {found}."),
        when(
            found and noise.repeats,
            f"Differences between {noise.repeats} kept the scene out of that estimate.",
        ),
        when(noise.cautious, "Grain that could not be told from the scene was left out of the model."),
        when(noise.assumed, "The filters assumed a spectrum that was raised at its weakest frequencies."),
        when(
            any(noise.curves),
            "The variance was stabilised before denoising, and the bias of the inverse transform corrected.",
        ),
    )
