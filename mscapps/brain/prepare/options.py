"""Check the parameters that say how runs are masked and cleaned."""

import inspect
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from nilearn.maskers import NiftiMasker, SurfaceMasker

from mscapps.arguments import FLAG, NOT_NEGATIVE, POSITIVE, WHOLE, check_arguments, counts_per_axis, numeric
from mscapps.brain.prepare.cleaning import Cleaning
from mscapps.brain.prepare.masks import STRATEGIES
from mscapps.brain.read.images import LONGEST_T_R
from mscapps.messages import InputError, Message, warn

_CLEANING = tuple(field.name for field in fields(Cleaning))
_MASKING = ("target_affine", "target_shape", "mask_strategy", "mask_args")
_CACHING = ("memory", "memory_level", "verbose")
_ALLOWED: dict[str, list[Any]] = {
    "omega": ["per_signal", "shared"],
    "smoothing_fwhm": ["auto", None, False, NOT_NEGATIVE],
    "standardize": [*FLAG, "zscore_sample", "zscore", "psc"],
    "target_shape": [None, counts_per_axis(3)],
    "mask_strategy": list(STRATEGIES),
    "mask_args": [None, ("a dict", lambda v: isinstance(v, dict))],
    "memory": [
        None,
        ("a folder or a Memory", lambda v: isinstance(v, str | os.PathLike) or hasattr(v, "cache")),
    ],
    **{name: FLAG for name in ("standardize_confounds", "detrend")},
    **{name: [None, POSITIVE] for name in ("t_r", "high_pass", "low_pass")},
    **{name: [WHOLE, True, False] for name in ("memory_level", "verbose")},
}


@dataclass(frozen=True, eq=False)
class RunOptions:
    """How runs are masked and cleaned. Fields are named as the parameters of `BrainNetworks` are.

    `caching` is passed on to nilearn's masker. `changed` names the parameters that the caller has set, so
    that any which cannot apply can be pointed out.
    """

    cleaning: Cleaning
    caching: Mapping[str, Any]
    changed: frozenset[str]
    mask: Any
    labels_img: Any
    target_affine: np.ndarray | None
    target_shape: tuple[int, ...] | None
    mask_strategy: str
    mask_args: dict[str, Any] | None
    n_components: int | str
    n_jobs: int | None

    @classmethod
    def of(cls, params: Mapping[str, Any], changed: Iterable[str]) -> Self:
        """Take the options from the result of `checked_params`."""
        return cls(
            cleaning=Cleaning(**{name: params[name] for name in _CLEANING}),
            caching={name: params[name] for name in _CACHING},
            changed=frozenset(changed),
            **{name: params[name] for name in ("mask", "labels_img", *_MASKING, "n_components", "n_jobs")},
        )


def changed_params(estimator: Any) -> dict[str, Any]:
    """Return the masking and cleaning parameters that an estimator or masker has not left at the default."""
    defaults = inspect.signature(type(estimator)).parameters
    return {
        name: value
        for name, value in estimator.get_params(deep=False).items()
        if name in _CLEANING + _MASKING + _CACHING and not np.array_equal(value, defaults[name].default)
    }


def checked_params(params: dict[str, Any], changed: dict[str, Any]) -> dict[str, Any]:
    """Check the parameters, and put them in the forms that nilearn takes. A masker's own are taken over."""
    options: dict[str, Any] = {"high_variance_confounds": False, "clean_args": None}
    options |= check_arguments(params, **_ALLOWED)
    if isinstance(masker := params["mask"], NiftiMasker | SurfaceMasker):
        options = check_arguments(options | _from_masker(masker, params, changed), **_ALLOWED)
    if not isinstance(options["standardize"], str):
        options["standardize"] = "zscore_sample" if options["standardize"] else None
    options |= {name: bool(options[name]) for name in ("standardize_confounds", "detrend")}
    options["smoothing_fwhm"] = options["smoothing_fwhm"] or None
    if (options["t_r"] or 0) > LONGEST_T_R:
        raise InputError(Message("`t_r={t_r}` looks like milliseconds. Give it in seconds.", **options))
    if (options["high_pass"] or 0) >= (options["low_pass"] or np.inf):
        raise InputError(
            Message("`high_pass={high_pass}` is not below `low_pass={low_pass}`,", **options),
            "so no frequency would pass. Swap them.",
        )
    return options | _checked_grid(options["target_affine"], options["target_shape"])


def _checked_grid(affine: Any, shape: Any) -> dict[str, Any]:
    if affine is not None:
        affine = numeric(affine, "target_affine")
        if affine.shape not in ((3, 3), (4, 4)) or not np.linalg.det(affine[:3, :3]):
            raise InputError("target_affine must be invertible and 3 × 3 or 4 × 4, as np.diag([3, 3, 3]).")
    if shape is not None:
        if affine is None or len(affine) != 4:
            raise InputError("target_shape needs a 4 × 4 target_affine. Give both, or leave it out.")
        shape = tuple(map(int, shape))
    return {"target_affine": affine, "target_shape": shape}


def _from_masker(masker: Any, params: dict[str, Any], changed: dict[str, Any]) -> dict[str, Any]:
    """Return a masker's mask and parameters. Where it has a default, the estimator's value applies."""
    if getattr(masker, "runs", None) is not None:
        raise InputError("The masker has `runs`. Leave that out, and pass the runs as a list of images.")
    ours = changed.copy()
    theirs = changed_params(masker)
    if params["dtype"] is not None:
        ours["dtype"] = params["dtype"]
    if masker.dtype is not None:
        theirs["dtype"] = masker.dtype
    overridden = [name for name in ours if not np.array_equal(ours[name], theirs.get(name, ours[name]))]
    own = masker.get_params(deep=False)
    from_masker = {name: value for name, value in own.items() if name in _CLEANING + _MASKING}
    # A masker's defaults are to do nothing, and a default cannot be told from a choice.
    off = [name for name in ("detrend", "standardize") if params[name] and not (from_masker | changed)[name]]
    causes = [f"The masker's own {', '.join(overridden)} win."] if overridden else []
    causes += [f"The masker has {' and '.join(off)} off, which wins."] if off else []
    if causes:
        warn(f"{' '.join(causes)} Set both alike, or pass the masker's mask.")
    return from_masker | changed | theirs | {"mask": getattr(masker, "mask_img_", masker.mask_img)}
