"""The conditions and subjects of ``mscapps tissue``, settled before the fit."""

from types import SimpleNamespace

import pandas as pd
from anndata import AnnData

from mscapps.messages import InputError, warn
from mscapps.tissue.compare.levels import checked_design


def design_columns(adata: AnnData, asked: SimpleNamespace) -> tuple[str | None, str | None]:
    """Return the columns of obs with the condition and the subject, having made them if need be."""
    condition, subject = (_column(adata, asked, name) for name in ("condition", "subject"))
    checked_design(adata, "msc", condition, subject)
    is_centred = not asked.keep_section_differences and asked.preset is None
    if condition is not None and is_centred and adata.obs["library_id"].nunique() > 1:
        warn(
            "Only the shares of regions are compared. For programme levels, pass --keep-section-differences."
        )
    return condition, subject


def _column(adata: AnnData, asked: SimpleNamespace, name: str) -> str | None:
    given = getattr(asked, name)
    if len(given) < 2:
        return given[0] if given else None
    # The reader keeps the spots in the order of the inputs.
    codes, sections = pd.factorize(adata.obs["library_id"])
    if not len(given) == len(asked.sections) == len(sections):
        raise InputError(
            f"--{name} is given {len(given)} times, for {len(asked.sections)} input(s) with {len(sections)} "
            "section(s). Give it once, with a column of obs; or, if each input is one section, once for each."
        )
    if name in adata.obs:
        warn(f"The input's obs[{name!r}] was replaced by the labels of --{name}.")
    adata.obs[name] = pd.Categorical([given[code] for code in codes], list(dict.fromkeys(given)))
    return name
