"""The fields of BIDS sidecars that say where a derivative came from, and in which space it lies."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nibabel.affines import voxel_sizes

from mscapps.brain.read.bids import parse_name
from mscapps.brain.read.sidecars import inherited_fields
from mscapps.brain.read.study import StudyFiles, files_of
from mscapps.brain.spaces import Grid, Regions, Space


class Provenance:
    """The data sets that hold a study's runs. `links` has the root of each, by the name that URIs give it."""

    def __init__(self, study: StudyFiles) -> None:
        self._study = study
        roots = [] if study.folder is None else [Path(os.path.abspath(study.folder))]
        names = [parse_name(file) for run in study.runs for file in files_of(run)]
        # Other runs count as one data set on each drive, with the folder that they share as its root.
        homes: dict[str, list[Path]] = {}
        for name in names:
            if not any(map(name.path.is_relative_to, roots)):
                homes.setdefault(name.path.anchor, []).append((name.subject_folder or name.path).parent)
        roots += [Path(os.path.commonpath(folders)) for folders in homes.values()]
        self.links = {f"preprocessed{number or ''}": root for number, root in enumerate(roots)}

    def sources(self, runs: list[int]) -> list[str]:
        """Return the BIDS URIs of the files of some runs."""
        paths = [Path(os.path.abspath(file)) for run in runs for file in files_of(self._study.runs[run])]
        return list(map(self._uri, paths))

    def _uri(self, path: Path) -> str:
        name, root = next(link for link in self.links.items() if path.is_relative_to(link[1]))
        return f"bids:{name}:{path.relative_to(root).as_posix()}"

    def image_fields(self, run: int, entities: Mapping[str, str], space: Space) -> dict[str, Any]:
        """Return what BIDS requires of an image that has these entities, and is aligned with this run."""
        stated = inherited_fields(parse_name(files_of(self._study.runs[run])[0]))
        # Nothing lies outside the brain's mask. A path in the run's own sidecar would mean nothing from here.
        fields = {"SkullStripped": True, "SpatialReference": self.sources([run])[0]}
        drawn_on = space.atlas.space if isinstance(space, Regions) and space.atlas else space
        if "res" in entities and isinstance(drawn_on, Grid):
            # Runs may have been resampled since their sidecars were written.
            fields["Resolution"] = " x ".join(f"{size:.4g}" for size in voxel_sizes(drawn_on.affine)) + " mm"
        elif "res" in entities:
            fields["Resolution"] = stated.get("Resolution") or f"That of the sources, res-{entities['res']}"
        if "den" in entities:
            fields["Density"] = stated.get("Density") or f"That of the sources, den-{entities['den']}"
        return fields
