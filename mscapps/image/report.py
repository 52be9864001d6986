"""The report on a denoised image."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mscapps.figures.colours import distinct_colours
from mscapps.figures.output import Drawn, Output
from mscapps.image.denoise import Denoiser
from mscapps.image.noise.model import MEASURED
from mscapps.image.noise.spectrum import FIRST_OMEGA
from mscapps.image.patches.defaults import is_instrumental
from mscapps.image.pixels.defects import mend
from mscapps.image.pixels.picture import Picture, fingerprint
from mscapps.image.plot import results as plot
from mscapps.image.plot.noise import draw_noise
from mscapps.image.series import open_pair
from mscapps.messages import counted
from mscapps.report.page import Page, Plot, Section, Table, write_page
from mscapps.report.phrases import EM, kernel_name, listed, method, paragraph, seed_sentence, when

_ZOOM = 64
_DEVIATIONS_SHOWN = 4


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
        A fitted one, as from ``mscapps.tl.denoise(noisy, return_model=True)``.
    path : path
        The HTML file to write. It holds its figures, and refers to no other file.
    noisy, clean : array or path
        The image that was denoised, and the result.
    title : str
        The page's heading.
    warnings : sequence
        Messages to list on the page, such as those that :class:`warnings.catch_warnings` recorded.
    """
    plot.check_denoiser(model)
    write_page(image_page(model, noisy, clean, title), path, warnings)


def image_page(model: Denoiser, noisy: Any, clean: Any, title: str) -> Page:
    picture, clean = open_pair(noisy, clean, model.channel_axis, model.alpha)
    mended = mend(picture, outliers=not model.keep_outliers).picture
    noise = _noise_table(model, mended, clean)
    sections = _figures(model, picture, mended, clean) | {"Fit": _fit_section(model, noise)}
    deviations = ", ".join(f"{sigma:.3g}" for sigma in noise["sigma"][:_DEVIATIONS_SHOWN])
    facts = {
        "Pixels": _sides(picture.volume.shape[:3]),
        "Channels": str(picture.volume.shape[3]),
        "Noise": _kind_of_noise(model),
        "Its deviation": deviations + when(len(noise) > _DEVIATIONS_SHOWN, ", …"),
        "Atoms": str(len(model.components_)),
    }
    how = _how_made(model._record["results"], clean)
    params = model._record.get("params", model.get_params()) | how
    page = Page(title, facts, sections, _methods(model, picture, how), params, {"noise": noise})
    if len(model.components_) and not how:
        page.methods_note = "Add the stride, and whether refine was on for this result."
    return page


def _figures(model: Denoiser, picture: Picture, mended: Picture, clean: np.ndarray) -> dict[str, Section]:
    plane = when(len(picture.volume) > 1, " The middle plane is shown.")
    zoom = min(_ZOOM, min(picture.volume.shape[1:3]) // 2)
    caption = (
        "Before, after, and what was removed, which should show nothing of the scene but its brightness. "
        f"The marked square is enlarged below.{plane}"
    )
    sections: dict[str, Section] = {
        "Image": [Plot("denoised", caption, partial(plot.denoised, picture, clean, zoom=zoom))]
    }
    if not len(model.components_):
        return sections
    caption = (
        "The noise's variance at each brightness, and its spectrum, which is level if it is white. Lines "
        "are the model and dots what was removed. Dots well above a line mean that detail was lost. They "
        "fall below it where the scene hides the noise, as at low frequencies."
    )
    sections["Noise"] = [Plot("noise", caption, partial(draw_noise, model._noise, mended, clean))]
    sections["Atoms"] = [
        Plot("atoms", "The dictionary's atoms.", partial(plot.mosaic, model)),
        Plot("atom_usage", f"Where the strongest are used.{plane}", partial(plot.atom_usage, model, picture)),
    ]
    return sections


def _fit_section(model: Denoiser, noise: pd.DataFrame) -> Section:
    section: Section = [
        "Denoising runs EM at a set sparsity, so it has no BIC curve. Judge it by what it removed.",
        Table(
            "The noise's standard deviation, and the root mean square of what was removed. A ratio well "
            "above 1 means that detail was lost, and one well below 1 that noise remains.",
            noise,
        ),
    ]
    if len(model.objective_trace_) > 1:
        caption = "The objective that EM raises. It is given few iterations, and need not converge."
        section.append(Plot("objective", caption, partial(_draw_objective, model.objective_trace_)))
    return section


def _how_made(results: list[dict[str, Any]], clean: np.ndarray) -> dict[str, Any]:
    """The stride and refinement behind a result; empty if the model was run in several ways, or never."""
    possible = [entry for entry in results if entry["image"] == fingerprint(clean)] or results
    return possible[0]["how"] if len(possible) == 1 else {}


def _draw_objective(objective: np.ndarray, **how: Any) -> Drawn:
    output = Output("objective", ax=None, **how)
    (panel,) = output.panels([(0, 0)], (3.8, 2.6))
    panel.plot(np.arange(1, len(objective) + 1), objective, marker=".", color=distinct_colours(1)[0])
    panel.set(xlabel="EM iteration", ylabel="Objective")
    panel.locator_params(axis="x", integer=True)
    panel.spines[["top", "right"]].set_visible(False)
    return output.finish([panel])


def _sides(shape: tuple[int, ...]) -> str:
    """Planes, rows and columns; a single plane is not mentioned."""
    return " × ".join(map(str, shape if shape[0] > 1 else shape[1:]))


def _noise_table(model: Denoiser, picture: Picture, clean: np.ndarray) -> pd.DataFrame:
    before, after = picture.volume, picture.as_volume(clean)
    known = np.broadcast_to(True, before.shape) if picture.gaps is None else ~picture.gaps
    squares = np.zeros(before.shape[3])
    for at in picture.strips():
        squares += np.sum(np.where(known[at], before[at] - after[at].astype(float), 0) ** 2, axis=(0, 1))
    removed = np.sqrt(squares / known.sum(axis=(0, 1, 2)))
    sigma = model.sigma_
    if sigma is None:
        # The variance of a count is its mean.
        means = before.mean(axis=(0, 1, 2), dtype=float)
        sigma = np.sqrt(model._noise.sigma * (means - model._noise.offset))
    table = pd.DataFrame({"channel": range(len(removed)), "sigma": sigma, "removed": removed})
    return table.assign(ratio=table["removed"] / table["sigma"].where(table["sigma"] > 0))


def _kind_of_noise(model: Denoiser) -> str:
    if not len(model.components_):
        return "none"
    if model.sigma_ is None:
        return "Poisson"
    varying = when(any(model._noise.curves), ", varying with brightness")
    if model.correlation_ is None:
        return f"white Gaussian{varying}"
    if model.correlation_ == MEASURED:
        return f"correlated Gaussian (measured spectrum){varying}"
    shape = f"ω = {model.omega_:.3g}" + when(model.nugget_, f", nugget {model.nugget_:.2g}")
    return f"correlated Gaussian ({kernel_name(model.correlation_)} kernel, {shape}){varying}"


def _methods(model: Denoiser, picture: Picture, how: dict[str, Any]) -> str:
    done = model._record
    if not len(model.components_):
        return f"The noise was taken as zero, so the image was left unchanged by mscapps {done['version']}."
    source = _source(done, picture)
    seed = str(done.get("params", {}).get("random_state"))
    n_iter = len(model.objective_trace_)
    size = _sides(model.components_.shape[1:4])
    limit = when("sparsity" in done, f", and a patch could use at most {done.get('sparsity')}")
    steps = when(how, f", at steps of at most {counted(how.get('stride', 0), 'pixel')},")
    kept = when(model.correlation_ != MEASURED, ", keeping any residual that clearly exceeded the noise,")
    patches = f"{done['n_patches']:,} patches" if "n_patches" in done else "patches"
    origin = f"were learned from {patches} of {source} by {n_iter} iterations of {EM}, starting from cosines"
    return paragraph(
        f"The image was denoised by {method(done['version'])}.",
        _noise_sentences(model, source),
        f"The dictionary had {counted(len(model.components_), 'atom')} of {size} pixels{limit}.",
        # The first iteration only scores the start.
        f"The atoms {origin if n_iter > 1 else 'were fixed cosines'}.",
        f"Patches{steps} were estimated from their posterior mean codes{kept} and combined by a weighted "
        "average.",
        when(
            how.get("refine"),
            "That estimate then guided the second step of non-local Bayes (Lebrun et al. 2013), which "
            "filters groups of similar patches together, under the same form of noise.",
        ),
        when(
            how.get("refine") and is_instrumental(model._noise),
            "That step was repeated at half the resolution.",
        ),
        seed_sentence(int(seed) if seed.isdigit() else None),
    )


def _source(record: dict[str, Any], picture: Picture) -> str:
    """What the denoiser was fitted to."""
    if record.get("series"):
        return "planes from all along the series"
    if "image" not in record:
        return "a training image"
    return "the image itself" if record["image"] == fingerprint(picture.pixels) else "another image"


def _noise_sentences(model: Denoiser, source: str) -> str:
    if model.sigma_ is None:
        return "The noise was modelled as Poisson."
    params = model._record.get("params", {})
    sigmas = listed(f"{sigma:.3g}" for sigma in np.ravel(model.sigma_))
    values = {"sigma": "the standard deviation"}
    if params.get("gain") is not None:
        values = {"gain": "the gain", "offset": "the offset", "sigma": "the read noise"}
    if model.correlation_ == MEASURED:
        values["spectrum"] = "the spectrum"
    # With too few patches to estimate ω from, it stays at its first guess.
    if model.omega_ and (params.get("omega") or model.omega_ != FIRST_OMEGA):
        values["omega"] = "ω"
    given = listed(words for name, words in values.items() if params.get(name) is not None)
    found = listed(words for name, words in values.items() if params and params.get(name) is None)
    return paragraph(
        f"The noise was modelled as {_kind_of_noise(model)}, with standard deviation {sigmas}.",
        when(given, f"A value was supplied for {given}."),
        when(found, f"The cosine spectra of patches of {source} were used to estimate {found}."),
        when(
            any(model._noise.curves),
            "The variance was stabilised before denoising, and the bias of the inverse transform corrected.",
        ),
    )
