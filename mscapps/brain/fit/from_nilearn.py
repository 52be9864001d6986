"""Support what users of nilearn's DictLearning and CanICA expect: `dict_init`, a maps masker, and advice."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from nilearn.maskers import NiftiMapsMasker, SurfaceMapsMasker

from mscapps.arguments import numeric
from mscapps.brain.fit.maps import skew_signs
from mscapps.brain.prepare.cleaning import Cleaner, has_masker
from mscapps.brain.read.runs import expand
from mscapps.brain.read.scans import read_scan
from mscapps.brain.spaces import Grid, Scan, finite
from mscapps.messages import InputError, counted

# The maps of `dict_init`, as images or as an array with a row for each.
FirstMaps = list[Scan] | np.ndarray
_REPLACEMENTS = {
    "alpha": "BIC chooses how sparse the maps are. To choose yourself, set sparsity, the most networks in "
    "one voxel: lower is sparser",
    "n_epochs": "EM runs until it converges; max_iter and tol set its limits",
    "batch_size": "EM takes no steps on batches, so there is nothing to set",
    "method": "networks are chosen by their probability and not by a lasso, so there is nothing to set",
    "reduction_ratio": "n_reduced is the number of components that a group is reduced to, or None for all",
    "do_cca": "each run is weighed by its own noise, so there is nothing to set",
    "threshold": "the maps are sparse already. Set sparsity, or threshold them by probability_img_",
}


def refuse_arguments(names: Iterable[str], error: type[Exception]) -> None:
    """Raise `error` for any arguments that only DictLearning or CanICA take, saying what to use instead."""
    if advice := [f"{name}: {_REPLACEMENTS[name]}." for name in names if name in _REPLACEMENTS]:
        raise error(
            "\n".join(["These arguments of nilearn mean nothing to BrainNetworks. Leave them out.", *advice])
        )


def read_first_maps(dict_init: Any, n_components: int | str) -> FirstMaps | None:
    """Read the maps to start from, if any are given, and check that there is one for each network."""
    if dict_init is None:
        return None
    if isinstance(dict_init, np.ndarray | pd.DataFrame) and dict_init.ndim == 2:
        maps: Any = numeric(dict_init, "dict_init")
        count = len(maps)
    else:
        maps = [read_scan(source) for source in expand(dict_init)]
        count = sum(scan.values.shape[-1] for scan in maps)
    if count != n_components:
        raise InputError(
            f"dict_init has {counted(count, 'map')}, but n_components={n_components}. Give one map for each "
            f"network, or set n_components={count}."
        )
    return maps


def place_first_maps(given: FirstMaps, cleaner: Cleaner) -> np.ndarray:
    """Resample the maps to the mask. Each becomes a row of unit norm, with a positive skew."""
    if isinstance(given, list):
        given = np.vstack([finite(cleaner.space.take(scan, "linear")[cleaner.mask]).T for scan in given])
    if given.shape[1] != cleaner.mask.sum():
        raise InputError(
            f"dict_init has {given.shape[1]} columns, but {cleaner.mask.sum()} {cleaner.space.unit} are "
            "fitted. Give a column for each, as in components_, or give images."
        )
    norms = np.linalg.norm(given, axis=1, keepdims=True)
    if not norms.all():
        raise InputError(
            f"Map {norms.argmin()} of dict_init is empty within the mask. Check that the maps are in the "
            "space of the data, or leave that one out and lower n_components."
        )
    maps = (given / norms).astype(np.float32)
    return maps * skew_signs(maps)[:, None]


def maps_masker(maps_img: Any, mask_img: Any, cleaner: Cleaner, dtype: Any) -> Any:
    """Make nilearn's masker that regresses images on the maps."""
    if not has_masker(cleaner.space):
        raise AttributeError(
            "Only volumes and SurfaceImages have a maps masker. Use transform and inverse_transform."
        )
    if isinstance(cleaner.space, Grid):
        return NiftiMapsMasker(
            maps_img, mask_img, resampling_target="maps", standardize=None, dtype=dtype
        ).fit()
    return SurfaceMapsMasker(maps_img, mask_img, standardize=None, dtype=dtype).fit()
