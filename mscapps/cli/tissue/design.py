"""Find the conditions and subjects that ``mscapps tissue`` compares, before the fit."""

import pandas as pd
from anndata import AnnData

from mscapps.cli.tissue.options import TissueOptions
from mscapps.messages import InputError, counted, warn
from mscapps.tissue.compare.levels import checked_design


def design_columns(adata: AnnData, options: TissueOptions) -> tuple[str | None, str | None]:
    """Return the columns of ``obs`` that hold the condition and the subject, creating them if necessary."""
    condition, subject = (_design_column(adata, options, name) for name in ("condition", "subject"))
    checked_design(adata, "msc", condition, subject)
    is_centred = not options.keep_section_differences and options.preset is None
    if condition is not None and is_centred and adata.obs["library_id"].nunique() > 1:
        warn(
            "Only the shares of regions are compared. For programme levels, pass --keep-section-differences."
        )
    return condition, subject


def _design_column(adata: AnnData, options: TissueOptions, name: str) -> str | None:
    """Return the column that an option names. If it lists a label for each section, store those first."""
    values = getattr(options, name)
    if len(values) < 2:
        return values[0] if values else None
    # The reader keeps the spots in the order of the inputs.
    codes, sections = pd.factorize(adata.obs["library_id"])
    if not len(values) == len(options.sections) == len(sections):
        raise InputError(
            f"--{name} is given {len(values)} times, for {counted(len(options.sections), 'input')} with "
            f"{counted(len(sections), 'section')}. Give it once, with a column of obs; or, if each input is "
            "one section, once for each."
        )
    if name in adata.obs:
        warn(f"The input's obs[{name!r}] was replaced by the labels of --{name}.")
    adata.obs[name] = pd.Categorical([values[code] for code in codes], list(dict.fromkeys(values)))
    return name
