"""Refuse settings that are invalid, or that contradict each other."""

from dataclasses import replace
from numbers import Real
from typing import Any

from mscapps.arguments import COUNT, POSITIVE, Kind, check_arguments, numeric
from mscapps.engine.families import FAMILIES
from mscapps.engine.families.correlation import KERNEL_POWERS
from mscapps.engine.settings import MAX_COMPONENTS, MAX_SPARSITY, Settings
from mscapps.messages import Advice, InputError, Message

# `check_arguments` knows the other settings.
_ALLOWED: dict[str, list[Any]] = {
    "correlation": [None, *KERNEL_POWERS, "auto"],
    "omega": ["shared", "per_signal", POSITIVE],
    "noise_variance": [None, POSITIVE],
    "min_sparsity": [COUNT],
    "fit_intercept": [True, False],
    "search": ["per_signal", "shared"],
    "beam_width": [COUNT],
    "rejection_threshold": [
        Kind("a number from 0 to 1", lambda v: isinstance(v, Real) and 0 <= float(v) <= 1)
    ],
    "block_size": [None, COUNT],
}


def check_settings(settings: Settings) -> Settings:
    """Check the settings, and return them with NumPy's scalars as Python's."""
    settings = Settings(**check_arguments(settings.as_params(), family=list(FAMILIES), **_ALLOWED))
    for name in ("n_levels", "correlation", "noise_variance", "fixed_atoms"):
        check_family_takes(settings.family, name, getattr(settings, name))
    _check_limits(settings)
    if settings.n_components == "auto" and settings.dict_init is not None:
        raise InputError(
            Message("`dict_init` fixes the number of atoms."),
            Advice("leave it out", "give `n_components` as a number"),
        )
    _check_noise(settings)
    return settings if settings.fixed_atoms is None else _with_checked_fixed_atoms(settings)


def _with_checked_fixed_atoms(settings: Settings) -> Settings:
    atoms = numeric(settings.fixed_atoms, "fixed_atoms")
    if atoms.ndim != 2 or not atoms.size or atoms.min() < 0 or not atoms.any(axis=1).all():
        raise InputError(
            "fixed_atoms must be a matrix with a row for each atom, neither negative nor all zero."
        )
    if settings.n_components == "auto" or settings.n_components < len(atoms):
        raise InputError(
            Message(
                "`n_components` counts the `fixed_atoms` too. Set it to {n}, or to more to learn others.",
                n=len(atoms),
            )
        )
    return replace(settings, fixed_atoms=atoms)


def check_family_takes(family: str, name: str, value: Any) -> None:
    """Refuse an argument that only other families take."""
    if value is not None and name not in FAMILIES[family].takes:
        names = " or ".join(repr(other) for other, kind in FAMILIES.items() if name in kind.takes)
        raise InputError(
            Message("`{name}` is for the family {names}, not {used!r}.", name=name, names=names, used=family),
            Advice("set `{name}=None`", "change `family`", name=name),
        )


def _check_noise(settings: Settings) -> None:
    """Refuse combinations of the kernel, ω, the nugget and the variance that cannot be fitted."""
    kernel, omega, variance = settings.correlation, settings.omega, settings.noise_variance
    if kernel == "auto" and not (isinstance(omega, str) and variance is None):
        raise InputError(
            Message("A known `omega` or `noise_variance` needs a known kernel. Name one as `correlation`.")
        )
    if kernel is None:
        if omega != "shared" or settings.nugget is not None:
            raise InputError(
                Message("`omega` and `nugget` describe correlated noise."),
                Advice("set `correlation` too", "leave them out"),
            )
    elif isinstance(omega, str):
        if variance is not None:
            raise InputError(
                Message("A known `noise_variance` needs a known `omega`."),
                Advice("give it as a number", "estimate both"),
            )
    elif kernel == "ar1" and omega <= 1:
        raise InputError(
            Message("With `correlation='ar1'`, omega is 1/ρ and must exceed 1. For ρ = 0.5 pass `omega=2`.")
        )


def _check_limits(settings: Settings) -> None:
    """Refuse a value above its upper limit. A limit that the user left at its default is ignored."""
    n_atoms = "max_components" if settings.n_components == "auto" else "n_components"
    highest = "max_sparsity" if settings.sparsity == "bic" else "sparsity"
    pairs = [("min_sparsity", highest), ("min_sparsity", n_atoms), ("sparsity", n_atoms)]
    if settings.max_sparsity != MAX_SPARSITY:
        pairs.append(("sparsity", "max_sparsity"))
    if settings.max_components != MAX_COMPONENTS:
        pairs.append(("n_components", "max_components"))
    for low, high in pairs:
        value, limit = getattr(settings, low), getattr(settings, high)
        if not isinstance(value, str) and value > limit:
            names = {"low": low, "high": high, "value": value, "limit": limit}
            raise InputError(
                Message("`{low}={value}` is more than `{high}={limit}`. Lower `{low}`.", **names)
            )
