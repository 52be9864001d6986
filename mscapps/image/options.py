"""The parameters of a `Denoiser`, checked and frozen."""

from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any

import numpy as np

from mscapps.arguments import COUNT, FLAG, POSITIVE, Kind, check_arguments, counts_per_axis
from mscapps.image.noise.measuring import NoiseOptions
from mscapps.image.noise.model import MEASURED, check_noise
from mscapps.image.pixels.picture import ChannelAxis
from mscapps.messages import InputError, Message

ALLOWED: dict[str, list[Any]] = {
    "family": ["gaussian", "poisson"],
    "correlation": ["auto", None, "exponential", "gaussian", MEASURED],
    "omega": [None, POSITIVE],
    "channel_axis": ["auto", None, Kind("an axis", lambda v: isinstance(v, Integral))],
    "patch_size": [None, COUNT, counts_per_axis(2, 3)],
    **{name: FLAG for name in ("refine", "alpha", "magnitude", "keep_outliers", "progress")},
    **{name: [COUNT] for name in ("stride", "sample_size")},
    **{name: [None, COUNT] for name in ("n_components", "sparsity", "max_iter")},
}


@dataclass(frozen=True, eq=False)
class Options(NoiseOptions):
    """All the parameters of a `Denoiser`, whose docstring describes them. `check_options` makes one."""

    keep_outliers: bool
    channel_axis: ChannelAxis
    alpha: bool | None
    magnitude: bool | None
    patch_size: Any
    stride: int
    n_components: int | None
    sparsity: int | None
    max_iter: int | None
    sample_size: int
    refine: bool
    n_jobs: int | None
    progress: bool
    random_state: Any


def check_options(params: dict[str, Any]) -> Options:
    """Refuse parameters that are impossible or that contradict each other, and return the rest as options."""
    # A subclass of `Denoiser` may have further parameters of its own.
    params = check_arguments({field.name: params[field.name] for field in fields(Options)}, **ALLOWED)
    params["progress"] = bool(params["progress"])
    params["magnitude"] = None if params["magnitude"] is None else bool(params["magnitude"])
    options = Options(**params)
    check_noise(options.sigma, options.omega, options.nugget)
    for name in ("sigma", "correlation", "omega", "nugget", "magnitude"):
        if params[name] is None or (name == "correlation" and options.correlation == "auto"):
            continue
        if options.family == "poisson":
            raise InputError(Message("Poisson counts set their own noise. Leave out `{name}`.", name=name))
        if name in ("omega", "nugget") and options.correlation in (None, MEASURED):
            template = "`{name}` describes a kernel. Name the kernel with `correlation`, or leave out both."
            raise InputError(Message(template, name=name))
    for name, lowest, wanted in (("gain", 0, "a positive number"), ("offset", -np.inf, "a number")):
        values = np.asarray(1 if params[name] is None else params[name])
        if values.dtype.kind not in "iuf" or not (np.isfinite(values) & (values > lowest)).all():
            template = "`{name}` must be {wanted}, in the image's units, not {got!r}."
            raise InputError(Message(template, name=name, wanted=wanted, got=params[name]))
    if options.family == "gaussian" and options.offset is not None and options.gain is None:
        raise InputError(
            Message("`offset` says nothing about the noise without `gain`. Give both, or neither.")
        )
    return options
