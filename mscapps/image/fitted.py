"""What fitting a denoiser produces, and the keys under which a saved file holds it."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from mscapps.engine import UNRECORDED_VERSION
from mscapps.image.noise.model import Curve, Kernel, Noise
from mscapps.image.options import Options
from mscapps.image.patches.coding import PatchSpace
from mscapps.image.pixels.picture import fingerprint


@dataclass(frozen=True)
class ResultRecord:
    """The fingerprint of a denoised image, and the two parameters behind it that may change after a fit."""

    image: int
    stride: int
    refine: bool


@dataclass(frozen=True)
class Record:
    """How a denoiser was fitted, for the methods paragraph of a report. None means that it is not known.

    Attributes
    ----------
    version, params
        The release of mscapps that made the fit, and the parameters at that time.
    image
        The fingerprint of the image that was fitted.
    results
        The result of `fit_transform`. Files saved by 0.2.0 list results of `transform` too.
    n_patches, sparsity
        The number of patches that the atoms were learned from, and the most atoms in one patch.
    series
        True if the fitted image was a sample of planes from a longer series.
    """

    version: str = UNRECORDED_VERSION
    params: dict[str, Any] | None = None
    image: int | None = None
    results: tuple[ResultRecord, ...] = ()
    n_patches: int | None = None
    sparsity: int | None = None
    series: bool | None = None


@dataclass(frozen=True, eq=False)
class FittedDenoiser:
    """A noise model and a dictionary of patches. Applying it to an image never changes it.

    Attributes
    ----------
    noise, space
        The image's noise, and the shape and noise of a patch.
    atoms, arrays
        The atoms as the engine holds them, and the engine's other parameters. Without noise, both are empty.
    objective
        What EM maximises, at each iteration.
    refit_means
        Whether refinement estimates the mean of each group of patches again from the noisy image.
    in_cubes
        Whether a stack is refined in rounds of small cubes.
    low_rank
        Whether the denoiser is for long series of volumes, which it denoises without atoms.
    floor_sigma
        The σ of a magnitude image's noise floor, which is removed from a scan; 0 if there is none.
    """

    noise: Noise
    space: PatchSpace
    atoms: np.ndarray
    arrays: dict[str, np.ndarray]
    objective: np.ndarray
    refit_means: bool
    record: Record
    in_cubes: bool = False
    low_rank: bool = False
    floor_sigma: float = 0.0

    def with_result(self, clean: np.ndarray, options: Options) -> Self:
        """Return a copy which records that `clean` was made with these options."""
        result = ResultRecord(fingerprint(clean), options.stride, bool(options.refine))
        return replace(self, record=replace(self.record, results=(result,)))

    @property
    def format_version(self) -> int:
        """The oldest version of the saved format that holds this denoiser."""
        return 3 if self._added_in_version_3() else 2

    def _added_in_version_3(self) -> dict[str, Any]:
        """Return the keys that version 3 added, except those with the value that older files imply."""
        noise = self.noise
        added = {
            "noise_kernel": asdict(noise.kernel) if noise.assumed else None,
            "cautious": noise.cautious,
            "repeats": noise.repeats,
            "in_cubes": self.in_cubes,
            "low_rank": self.low_rank,
            "floor_sigma": self.floor_sigma,
        }
        return {key: value for key, value in added.items() if value}

    def to_contents(self) -> dict[str, Any]:
        """Return the keys and values of a saved file."""
        record = {name: value for name, value in vars(self.record).items() if value is not None}
        record["results"] = [
            {"how": {"stride": result.stride, "refine": result.refine}, "image": result.image}
            for result in self.record.results
        ]
        return {
            "mixing": self.noise.mixing,
            "offset": self.noise.offset,
            "atoms": self.atoms,
            "arrays": self.arrays,
            "curves": [asdict(curve) if curve else None for curve in self.noise.curves],
            "space": asdict(self.space),
            "objective": self.objective,
            "record": record,
            "refit_means": self.refit_means,
        } | self._added_in_version_3()

    @classmethod
    def from_contents(cls, contents: dict[str, Any]) -> Self:
        """Rebuild a saved denoiser. Version 1 had no curves, offset or record, and did not refit means."""
        v1: dict[str, Any] = {"curves": (), "offset": 0.0, "record": {"results": []}, "refit_means": False}
        stored = v1 | contents
        shape, family, kernel = (stored["space"][key] for key in ("shape", "family", "kernel"))
        space = PatchSpace(tuple(shape), family, Kernel(**kernel))
        curves = tuple(Curve(**curve) if curve else None for curve in stored["curves"])
        noise = Noise(family, stored["mixing"], space.kernel, curves, stored["offset"])
        noise = replace(noise, cautious=stored.get("cautious", False), repeats=stored.get("repeats"))
        if "noise_kernel" in stored:
            noise = replace(noise, kernel=Kernel(**stored["noise_kernel"]), assumed=space.kernel)
        added = {key: stored[key] for key in ("in_cubes", "low_rank", "floor_sigma") if key in stored}
        results = tuple(ResultRecord(each["image"], **each["how"]) for each in stored["record"]["results"])
        record = Record(**stored["record"] | {"results": results})
        objective = np.asarray(stored["objective"], dtype=float)
        return cls(
            noise, space, stored["atoms"], stored["arrays"], objective, stored["refit_means"], record, **added
        )
