"""Check the arguments of `tl.fit`, fill in their defaults, and hold those of `tl.project`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mscapps import engine
from mscapps.arguments import COUNT, FLAG, WHOLE, Kind, check_arguments, plain
from mscapps.messages import Advice, InputError, InputTypeError, Message
from mscapps.tissue.prepare.design import covariate_names

_PRESETS: dict[str | None, dict[str, Any]] = {
    None: {
        "family": "negative_binomial",
        "positive_code": True,
        "fit_intercept": True,
        # Rejection control saves no time with counts, and its random draws lead seeds to different optima.
        "rejection_threshold": 0.0,
    },
    "paper": {"family": "poisson", "positive_code": False, "fit_intercept": False},
}
_FAMILIES = ("negative_binomial", "poisson", "gaussian")
_NAME = Kind("a name", lambda value: isinstance(value, str | int))
_ALLOWED: dict[str, list[Any]] = {
    "preset": list(_PRESETS),
    "n_top_genes": [None, COUNT],
    "pool": [None, COUNT],
    "diffusion": [None, WHOLE, False],
    "layer": [None, _NAME],
    "spatial_key": [_NAME],
    "library_key": [None, False, _NAME],
    **dict.fromkeys(("smooth", "copy", "section_effects", "use_raw"), FLAG),
}
_SCANPY_KEYWORDS = {"batch_key": "library_key", "n_comps": "n_components", "use_highly_variable": "mask_var"}


@dataclass(frozen=True, eq=False)
class FitOptions:
    """The checked arguments of `tl.fit`, with every default filled in.

    `settings` are for the engine, and `named_settings` lists those that the user or the preset has set. If
    `chooses_family`, the data are to decide between the count models.
    """

    settings: engine.Settings
    named_settings: tuple[str, ...]
    chooses_family: bool
    preset: str | None
    layer: str | None
    use_raw: bool
    mask_var: Any
    n_top_genes: int | None
    size_factors: Any
    covariates: list[str]
    smooth: bool
    diffusion: int
    pool: int | None
    spatial_key: str
    library_key: Any
    section_effects: bool

    @property
    def strategy(self) -> engine.Strategy:
        """The engine's way of finding the sparsity d."""
        # With thousands of genes, `Climb` costs several times as much as `Narrow` and predicts no better.
        return engine.Climb() if self.preset == "paper" else engine.Narrow()


@dataclass(frozen=True, eq=False)
class ProjectOptions:
    """The checked arguments of `tl.project`, with the defaults taken from the reference.

    If `shifts_sections`, the maps are not centred in each section, but raised or lowered as a whole by how
    the genes' levels differ from the reference's.
    """

    settings: engine.Settings
    layer: str | None
    use_raw: bool
    size_factors: Any
    spatial_key: str
    shifts_sections: bool
    smooth: bool


def check_options(
    model_params: Mapping[str, Any],
    *,
    placed: bool,
    family: str | None,
    mask_var: Any,
    covariates: Any,
    **others: Any,
) -> FitOptions:
    """Check the arguments of `tl.fit`. `model_params` are those that are parameters of `MSC` too.

    Unless the spots are `placed`, they have no coordinates.
    """
    _refuse_unknown(model_params)
    if family is not None and str(family) not in _FAMILIES:
        raise InputError(f"For tissue, family must be one of {_FAMILIES}, not {family!r}.")
    checked = check_arguments(others, **_ALLOWED)
    preset = checked["preset"]
    named = _PRESETS[preset] | dict(model_params) | ({"family": plain(family)} if family else {})
    settings = engine.check_settings(engine.Settings(**named))
    spatial = {name: checked[name] for name in ("smooth", "diffusion")} | {
        "correlation": settings.correlation
    }
    for name, value in spatial.items():
        if value and not placed:
            raise InputError(
                Message(
                    "`{name}={value}` needs coordinates, and obsm['spatial'] is missing.",
                    name=name,
                    value=value,
                ),
                Advice("leave `{name}` out", "name the coordinates with `spatial_key`", name=name),
            )
    models_depth = settings.family != "gaussian" and preset is None
    return FitOptions(
        settings=settings,
        named_settings=tuple(named),
        chooses_family=family is None and preset is None,
        preset=preset,
        layer=checked["layer"],
        use_raw=bool(checked["use_raw"]),
        mask_var=mask_var,
        n_top_genes=checked["n_top_genes"],
        size_factors=models_depth if checked["size_factors"] is None else checked["size_factors"],
        covariates=covariate_names(covariates),
        smooth=placed and preset is None if checked["smooth"] is None else bool(checked["smooth"]),
        diffusion=int(checked["diffusion"] or 0),
        pool=checked["pool"],
        spatial_key=checked["spatial_key"],
        library_key=checked["library_key"],
        section_effects=bool(checked["section_effects"]),
    )


def _refuse_unknown(model_params: Mapping[str, Any]) -> None:
    for name in sorted(model_params.keys() - engine.Settings().as_params().keys()):
        remedy = (
            f"Pass it as {_SCANPY_KEYWORDS[name]}." if name in _SCANPY_KEYWORDS else "Check its spelling."
        )
        raise InputTypeError(f"msc.tl.fit has no argument {name!r}. {remedy}")
