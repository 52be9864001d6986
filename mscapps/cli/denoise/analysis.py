"""Denoise an image file, or a folder of them, and write a results folder."""

import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from mscapps.cli.options import given
from mscapps.cli.run import CommandRun, start_run
from mscapps.image.denoise import Denoiser, as_denoiser
from mscapps.image.files import nifti
from mscapps.image.files.opening import open_file
from mscapps.image.files.scenes import ImageFile, scenes_of
from mscapps.image.files.writing import ResultPlanes, suffix_for, write_like
from mscapps.image.options import Options, check_options
from mscapps.image.report import image_page
from mscapps.image.scans import check_not_for_scans, denoise_scan, fit_scan
from mscapps.image.series import denoise_scene, messages_about
from mscapps.messages import InputError, counted, examples, warn
from mscapps.report.page import Part, Table

_TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf2", ".tf8")
_SUFFIXES = (".png", ".jpg", ".jpeg", ".lsm", ".stk", *_TIFF_SUFFIXES, *nifti.SUFFIXES)
_PASSED_ON = "sigma gain offset correlation omega family keep_outliers channel_axis patch_size n_components"


@dataclass(frozen=True)
class DenoiseOptions:
    """The command's options as they were typed, except those that `CommandRun` handles for every command."""

    image: Path
    out: Path
    sigma: tuple[float, ...]
    gain: tuple[float, ...]
    offset: tuple[float, ...]
    correlation: str | None
    omega: float | None
    family: str | None
    keep_outliers: bool
    channel_axis: int | None
    alpha: bool | None
    mask: Path | None
    magnitude: bool | None
    patch_size: int | None
    n_components: int | None
    as_float: bool
    debug: bool


@dataclass(frozen=True)
class _Row:
    """A row of ``images.tsv``: a scene that was denoised, or a file that failed."""

    file: str
    position: str | None = None
    sigma: str | None = None
    result: str | None = None
    model: str | None = None
    error: str | None = None


def analyse(asked: DenoiseOptions) -> None:
    """Denoise the image or the folder, and write the results, the models and the report."""
    with start_run(asked.image) as run:
        chosen = given(asked, _PASSED_ON)
        # An option that was not repeated holds for all channels.
        chosen |= {name: v[0] for name, v in chosen.items() if isinstance(v, tuple) and len(v) == 1}
        model = Denoiser(**chosen, alpha=asked.alpha, magnitude=asked.magnitude, **run.engine)
        job = _Job(run, asked, check_options(model.get_params()))
        run.reads(asked.mask)
        if asked.image.is_dir():
            job.denoise_folder()
        else:
            run.say("Denoising")
            job.denoise(asked.image, None)
        job.report()
    if failed := [row.file for row in job.rows if row.error]:
        raise click.ClickException(
            f"{counted(len(failed), 'file')} could not be denoised: {examples(failed)}. The others are in "
            f"{asked.out}, where images.tsv gives the causes."
        )


@dataclass
class _Job:
    """The state of one run of the command.

    `rows` has an entry for each scene or failed file. `shown` is the scene for the report, which is the
    first: its name, its denoiser, and its pixels before and after denoising.
    """

    run: CommandRun
    asked: DenoiseOptions
    options: Options
    rows: list[_Row] = field(default_factory=list)
    shown: tuple[str, Denoiser, Any, Any] | None = None

    def denoise_folder(self) -> None:
        """Denoise each image in the input folder. A file that fails is noted, and the others go on."""
        paths = self._images_in(self.asked.image)
        done: set[Path] = set()
        stems = Counter(path.stem.casefold() for path in paths)
        for number, path in enumerate(paths, 1):
            # The files of an OME set are done together, with the first of them.
            if path.resolve() in done:
                continue
            self.run.say(f"Denoising {path.name} ({number} of {len(paths)})")
            try:
                files = self.denoise(path, path.stem if stems[path.stem.casefold()] == 1 else path.name)
                if len(files) > 1:
                    done.update(files)
            except Exception as error:
                if self.asked.debug:
                    raise
                cause = self.run.command.explain(error)
                self.run.warn(f"{path.name} was left out. {cause}")
                self.rows.append(_Row(path.name, error=cause))
        if self.shown is None:
            raise InputError(f"No image in {self.asked.image} could be denoised. {self.rows[0].error}")

    def denoise(self, path: Path, stem: str | None) -> list[Path]:
        """Denoise one file, and return all the files that were read for it.

        `stem` names the result of a file in a folder, and is None for a file that was given by itself.
        """
        if nifti.is_nifti(path):
            self.run.reads(path if stem else None)
            self._write_scan(path, stem)
            return [path]
        check_not_for_scans(self.asked.mask, self.options)
        with open_file(path, to_write=True) as image:
            # A file that was given by itself is already in the record, under the name that was typed.
            self.run.reads(*(file for file in image.files if stem or file != path.resolve()))
            if len(image.files) > 1:
                self.run.say(f"It is one of a set of {len(image.files)} files, which become one")
            if image.left_out:
                warn(f"The result of {path.name} lacks its {', and its '.join(image.left_out)}.")
            self._write(image, stem)
        return image.files

    def report(self) -> None:
        """Write the report on the first scene, with a table of all the images if there are several."""
        assert self.shown is not None
        name, model, picture, clean = self.shown
        overview, facts = Part(), {}
        if len(self.rows) > 1 or self.asked.image.is_dir():
            table = pd.DataFrame(self.rows)
            caption = f"Each image was denoised by itself. The rest of this page is about {name}."
            overview = Part([Table(caption, table.dropna(axis=1, how="all"))], tables={"images": table})
            facts = {"Images": f"{table['result'].count()}, of which {name} is shown"}
        page = image_page(model, picture, clean, f"Denoising of {self.asked.image.resolve().name}", overview)
        with _writing(self.asked.out / "report.html"):
            self.run.report(replace(page, facts=facts | page.facts))
        names = ("sigma", "gain", "correlation", "omega", "nugget")
        self.run.summary |= {name: getattr(model, f"{name}_") for name in names}
        self.run.summary |= {"params": model.get_params(), "n_components": len(model.components_)}

    def _write(self, image: ImageFile, stem: str | None) -> None:
        """Denoise every scene of an open file, and write its result and its models."""
        folder, options = self.run.folder, self.options
        scenes = scenes_of(image, options.channel_axis, options.alpha)
        rounded = self._is_rounded
        name = _result_name(image.path, stem, suffix_for(image.positions[0], rounded))
        if (folder / name).exists():
            raise FileExistsError(f"Another file's result is called {name} too. Rename one of them.")
        # A file enters the report only once all of it has succeeded.
        rows, models, shown = [], {}, self.shown
        with _writing(self.asked.out / name), tempfile.TemporaryFile(dir=folder) as scratch:
            results = {position: ResultPlanes(position, scratch, rounded) for position in image.positions}
            for number, scene in enumerate(scenes, 1):
                saved = _model_name(name, stem, number)
                row = _Row(image.path.name, scene.name or None, result=name, model=saved)
                if scene.name:
                    self.run.say(f"  {scene.name} ({number} of {len(scenes)})")
                if stem:
                    scene.name = f"{image.path.name} {scene.name}".strip()
                fitted, noisy, clean = denoise_scene(scene, results[scene.position], options)
                model = models[saved] = as_denoiser(fitted.with_result(clean, options), options)
                shown = shown or (scene.name, model, noisy, clean)
                rows.append(replace(row, sigma=_deviations(model)))
            (folder / name).parent.mkdir(exist_ok=True)
            write_like(folder / name, image, list(results.values()))
        for saved, model in models.items():
            self._save(model, saved)
        self.rows += rows
        self.shown = shown

    def _write_scan(self, path: Path, stem: str | None) -> None:
        """Denoise a NIfTI file, and write its result and its model."""
        options = self.options
        with messages_about(path.name if stem else ""):
            scan = nifti.open_scan(path, self.asked.mask)
            fitted = fit_scan(scan, options)
            result = scan.like(denoise_scan(fitted, scan, options))
        suffix = ".nii" if path.suffix.lower() == ".nii" else ".nii.gz"
        name = f"denoised/{path.name}" if stem else f"denoised{suffix}"
        with _writing(self.asked.out / name):
            (self.run.folder / name).parent.mkdir(exist_ok=True)
            nifti.write_scan(self.run.folder / name, result, scan.image, self._is_rounded)
        model = as_denoiser(fitted.with_result(result.dataobj, options), options)
        self._save(model, saved := _model_name(name, stem, 1))
        self.rows.append(_Row(path.name, sigma=_deviations(model), result=name, model=saved))
        self.shown = self.shown or (path.name, model, scan.image, result)

    @property
    def _is_rounded(self) -> bool:
        # The mean of a few photons is a fraction, which rounding would destroy.
        return not self.asked.as_float and self.asked.family != "poisson"

    def _save(self, model: Denoiser, name: str) -> None:
        with _writing(self.asked.out / name):
            (self.run.folder / name).parent.mkdir(exist_ok=True)
            model.save(self.run.folder / name)

    def _images_in(self, folder: Path) -> list[Path]:
        out = self.asked.out.expanduser().resolve()
        entries = sorted(path for path in folder.iterdir() if path.name[0] != "." and path.resolve() != out)
        images = [path for path in entries if path.name.lower().endswith(_SUFFIXES) and not path.is_dir()]
        if not images:
            raise InputError(
                f"{folder} holds no PNG, JPEG, TIFF or NIfTI file. Give the folder that they are in."
            )
        if others := [path.name for path in entries if path not in images]:
            skipped = counted(len(others), "subfolder or other file", "subfolders or other files")
            self.run.say(f"Skipping {skipped}: {examples(others)}")
        return images


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    """If a write within the block fails, name the cause and the final path instead of the scratch one."""
    try:
        yield
    except OSError as error:
        raise OSError(
            f"Cannot write {path}: {error.strerror or error}. Make room there, or choose another --out."
        ) from error


def _result_name(path: Path, stem: str | None, suffix: str) -> str:
    if stem is None:
        return f"denoised{suffix}"
    same_format = path.suffix.lower() in (_TIFF_SUFFIXES if suffix == ".tif" else [suffix])
    return f"denoised/{path.name if same_format else stem + suffix}"


def _model_name(result: str, stem: str | None, number: int) -> str:
    if stem is None:
        return "model.msc" if number == 1 else f"models/{number}.msc"
    name = Path(result).name
    return f"models/{name}.msc" if number == 1 else f"models/{name}.{number}.msc"


def _deviations(model: Denoiser) -> str | None:
    """Format the noise's standard deviation in each channel, for ``images.tsv``."""
    return None if model.sigma_ is None else " ".join(f"{sigma:.3g}" for sigma in np.ravel(model.sigma_))
