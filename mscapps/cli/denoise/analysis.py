"""From a noisy image, or a folder of them, to a results folder."""

import tempfile
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import click
import numpy as np
import pandas as pd

from mscapps.cli.options import given
from mscapps.cli.run import CommandRun, start_run
from mscapps.image.denoise import Denoiser
from mscapps.image.files.opening import open_file
from mscapps.image.files.scenes import ImageFile, scenes_of
from mscapps.image.files.writing import Planes, suffix_for, write_like, writing
from mscapps.image.patches.defaults import check_parameters
from mscapps.image.pixels.picture import Picture
from mscapps.image.report import image_page
from mscapps.image.series import denoise_scene
from mscapps.messages import InputError, examples, warn
from mscapps.report.page import Table

_TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf2", ".tf8")
_SUFFIXES = (".png", ".jpg", ".jpeg", ".lsm", ".stk", *_TIFF_SUFFIXES)
_SETTINGS = "sigma gain offset correlation omega family keep_outliers channel_axis patch_size n_components"
_COLUMNS = ["file", "position", "sigma", "result", "model", "error"]


def analyse(asked: SimpleNamespace) -> None:
    with start_run(asked.image) as run:
        job = _Job(run, asked)
        check_parameters(job.new_model().get_params())
        if asked.image.is_dir():
            job.denoise_folder()
        else:
            run.say("Denoising")
            job.denoise(asked.image, None)
        job.report()
    if failed := [row["file"] for row in job.rows if "error" in row]:
        raise click.ClickException(
            f"{len(failed)} file(s) could not be denoised: {examples(failed)}. The others are in "
            f"{asked.out}, where images.tsv gives the causes."
        )


@dataclass
class _Job:
    """`rows` has one for each scene or failed file. `shown` is the first scene, for the report."""

    run: CommandRun
    asked: SimpleNamespace
    rows: list[dict[str, Any]] = field(default_factory=list)
    shown: tuple[str, Denoiser, Picture, np.ndarray] | None = None

    def new_model(self) -> Denoiser:
        settings = given(self.asked, _SETTINGS)
        # An option that was not repeated holds for all channels.
        settings |= {name: v[0] for name, v in settings.items() if isinstance(v, tuple) and len(v) == 1}
        return Denoiser(**settings, alpha=self.asked.alpha, **self.run.engine)

    def denoise_folder(self) -> None:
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
                self.rows.append({"file": path.name, "error": cause})
        if self.shown is None:
            raise InputError(f"No image in {self.asked.image} could be denoised. {self.rows[0]['error']}")

    def denoise(self, path: Path, stem: str | None) -> list[Path]:
        """Write one file's result and models, and return the files read. Those of a folder have a `stem`."""
        with open_file(path, to_write=True) as image:
            # A file that was given by itself is on record already, as it was typed.
            self.run.reads(*(file for file in image.files if stem or file != path.resolve()))
            if len(image.files) > 1:
                self.run.say(f"It is one of a set of {len(image.files)} files, which become one")
            if image.left_out:
                warn(f"The result of {path.name} lacks its {', and its '.join(image.left_out)}.")
            self._write(image, stem)
        return image.files

    def report(self) -> None:
        assert self.shown is not None
        name, model, picture, clean = self.shown
        page = image_page(model, picture, clean, f"Denoising of {self.asked.image.resolve().name}")
        if len(self.rows) > 1 or self.asked.image.is_dir():
            table = page.tables["images"] = pd.DataFrame(self.rows, columns=_COLUMNS)
            caption = f"Each was denoised by itself. The rest of this page is about {name}."
            page.sections = {"All images": [Table(caption, table.dropna(axis=1, how="all"))], **page.sections}
            page.facts = {"Images": f"{table['result'].count()}, of which {name} is shown"} | page.facts
        with writing(self.asked.out / "report.html"):
            self.run.report(page)
        names = ("sigma", "gain", "correlation", "omega", "nugget")
        self.run.summary |= {name: getattr(model, f"{name}_") for name in names}
        self.run.summary |= {"params": model.get_params(), "n_components": len(model.components_)}

    def _write(self, image: ImageFile, stem: str | None) -> None:
        folder = self.run.folder
        scenes = scenes_of(image, self.new_model().channel_axis, self.asked.alpha)
        # The mean of a few photons is a fraction, which rounding would destroy.
        rounded = not self.asked.as_float and self.asked.family != "poisson"
        name = _result_name(image.path, stem, suffix_for(image.positions[0], rounded))
        if (folder / name).exists():
            raise FileExistsError(f"Another file's result is called {name} too. Rename one of them.")
        # Nothing is reported of a file until all of it has succeeded.
        rows, models, shown = [], {}, self.shown
        with writing(self.asked.out / name), tempfile.TemporaryFile(dir=folder) as scratch:
            results = {position: Planes(position, scratch, rounded) for position in image.positions}
            for number, scene in enumerate(scenes, 1):
                saved = _model_name(name, stem, number)
                row = {"file": image.path.name, "position": scene.name or None, "result": name}
                if scene.name:
                    self.run.say(f"  {scene.name} ({number} of {len(scenes)})")
                if stem:
                    scene.name = f"{image.path.name} {scene.name}".strip()
                model = models[saved] = self.new_model()
                middle = denoise_scene(model, scene, results[scene.position], fit=True)
                shown = shown or (scene.name, model, *middle)
                rows.append(row | {"model": saved, "sigma": _deviations(model)})
            (folder / name).parent.mkdir(exist_ok=True)
            write_like(folder / name, image, list(results.values()))
        for saved, model in models.items():
            with writing(self.asked.out / saved):
                (folder / saved).parent.mkdir(exist_ok=True)
                model.save(folder / saved)
        self.rows += rows
        self.shown = shown

    def _images_in(self, folder: Path) -> list[Path]:
        out = self.asked.out.expanduser().resolve()
        entries = sorted(path for path in folder.iterdir() if path.name[0] != "." and path.resolve() != out)
        images = [path for path in entries if path.suffix.lower() in _SUFFIXES and not path.is_dir()]
        if not images:
            raise InputError(f"{folder} holds no PNG, JPEG or TIFF file. Give the folder that they are in.")
        if others := [path.name for path in entries if path not in images]:
            self.run.say(f"Passing over {len(others)} subfolder(s) or other file(s): {examples(others)}")
        return images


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
    return None if model.sigma_ is None else " ".join(f"{sigma:.3g}" for sigma in np.ravel(model.sigma_))
