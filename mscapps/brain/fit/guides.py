"""Check the maps that a user gives a fit: those to start from, or templates to follow."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from mscapps.brain.fit.from_nilearn import FirstMaps, place_first_maps, read_first_maps
from mscapps.brain.fit.maps import skew_signs
from mscapps.brain.fit.templates import Templates, place_templates, read_templates
from mscapps.brain.prepare.cleaning import Cleaner
from mscapps.engine import Settings
from mscapps.messages import Advice, InputError, Message, counted, examples, note


@dataclass(frozen=True, eq=False)
class Guides:
    """The maps to start from and the templates to follow, each with a column for every fitted location."""

    start: np.ndarray | None = None
    templates: np.ndarray | None = None
    names: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class GivenMaps:
    """The same maps as they were read, before the mask is known."""

    start: FirstMaps | None
    templates: Templates | None

    @classmethod
    def read(cls, dict_init: Any, templates: Any, names: Any, settings: Settings) -> Self:
        """Read the maps, and check them against the other settings before any run is opened."""
        if templates is None:
            if names is not None:
                raise InputError(Message("`template_names` names the `templates`. Give both."))
            return cls(read_first_maps(dict_init, settings.n_components), None)
        if dict_init is not None:
            raise InputError(Message("`templates` set the start of the fit too. Leave `dict_init` out."))
        if settings.stability:
            raise InputError(
                "Maps that follow templates would be found again in any data, so stability says nothing.",
                Advice("leave `stability` out"),
            )
        found = read_templates(templates, names, None)
        if settings.n_components == "auto" or settings.n_components < len(found.names):
            raise InputError(
                Message(
                    "`n_components={k}` must be a number that counts the {templates} and any free maps.",
                    k=settings.n_components,
                    templates=counted(len(found.names), "template"),
                ),
                f"Set it to {len(found.names)} or more.",
            )
        return cls(None, found)

    def placed(self, cleaner: Cleaner) -> Guides:
        """Resample the maps to the mask."""
        if self.templates is None:
            return Guides(None if self.start is None else place_first_maps(self.start, cleaner))
        found = place_templates(self.templates, cleaner.space, cleaner.mask)
        names = np.array(found.names)
        if (is_flat := np.ptp(found.values, axis=1) == 0).any():
            raise InputError(
                f"The mask has no part of {counted(is_flat.sum(), 'template')}, or lies wholly within: "
                f"{examples(names[is_flat])}. Leave those out, or check their space."
            )
        signs = skew_signs(found.values)
        if (signs < 0).any():
            note(f"Templates whose peaks are negative were negated: {examples(names[signs < 0])}.")
        return Guides(None, found.values * signs[:, None], found.names)
