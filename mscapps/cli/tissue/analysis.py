"""From tissue sections to a results folder."""

from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import pandas as pd
from anndata import AnnData

from mscapps import io, tl
from mscapps.cli.options import FOR_ANY_FIT, given
from mscapps.cli.run import start_run
from mscapps.cli.tissue.design import design_columns
from mscapps.cli.tissue.labels import joint_library_key, region_settings, write_for_viewers
from mscapps.cli.tissue.saving import rescuing, write_h5ad
from mscapps.messages import InputError
from mscapps.report.phrases import listed
from mscapps.tissue.report.page import tissue_page
from mscapps.tissue.results.fields import gene_names
from mscapps.tissue.results.gene_sets import match_gene_sets
from mscapps.tissue.results.tables import checked_labels

_FOR_THE_FIT = f"{FOR_ANY_FIT} preset family n_top_genes diffusion pool covariates layer checkpoint"


def analyse(asked: SimpleNamespace) -> None:
    with rescuing() as rescue, start_run(*asked.sections, *asked.coordinates, *asked.image) as run:
        run.say("Reading")
        adata = _read(asked)
        # What is used only after the fit is checked before it.
        gene_names(adata, asked.gene_symbols)
        if asked.annotation is not None:
            checked_labels(adata, asked.annotation, asked.ignore)
        elif asked.ignore:
            raise InputError("--ignore names labels of --annotation. Give both.")
        dividing = region_settings(adata, asked, run)
        condition, subject = design_columns(adata, asked)
        run.reads(asked.gene_sets)
        sets = match_gene_sets(adata, asked.gene_sets, asked.gene_symbols) if asked.gene_sets else None

        tl.fit(adata, asked.n_components, **_fit_settings(asked), **run.engine)
        rescue(adata)
        run.say("Finding regions")
        tl.regions(adata, **dividing, progress=run.progress, random_state=asked.seed)

        write_h5ad(adata, run.folder / "tissue.h5ad")
        run.table("spots", _spots(adata))
        write_for_viewers(adata, asked, run)
        shown = given(asked, "annotation ignore gene_symbols")
        run.report(
            tissue_page(adata, _title(adata), condition=condition, subject=subject, gene_sets=sets, **shown)
        )
        fit = adata.uns["msc"]
        run.summary |= {name: fit[name] for name in ("params", "sparsity", "converged")}
        run.summary["n_components"] = adata.obsm["X_msc"].shape[1]
        run.summary["n_regions"] = adata.uns["msc_region"]["n_regions"]


def _fit_settings(asked: SimpleNamespace) -> dict[str, Any]:
    settings = given(asked, _FOR_THE_FIT) | {"library_key": joint_library_key(asked)}
    if asked.keep_section_differences:
        settings["section_effects"] = False
    if asked.signed:
        settings["positive_code"] = False
    # An image may move the spots, in obsm["spatial"] only.
    if not asked.image:
        settings |= given(asked, "spatial_key")
    return settings


def _title(adata: AnnData) -> str:
    names = list(map(str, adata.obs["library_id"].unique()))
    sections = listed(names) if len(names) <= 3 else f"{len(names)} sections"
    return f"Gene programmes of {sections}"


def _read(asked: SimpleNamespace) -> AnnData:
    for name in ("coordinates", "image", "library_id"):
        if len(getattr(asked, name)) not in (0, len(asked.sections)):
            raise InputError(
                f"There are {len(asked.sections)} section(s), but `{name}` is given "
                f"{len(getattr(asked, name))} time(s). Repeat it for each section, in their order."
            )
    alignment: Any = asked.alignment
    with suppress(TypeError, ValueError):
        alignment = float(alignment)
    reading = given(asked, "coordinates image library_id bin_size genes_in join library_key spatial_key")
    if asked.one_section:
        if asked.library_key is not None:
            raise InputError("--one-section and --library-key both settle the sections. Leave one out.")
        reading["library_key"] = False
    adata = io.read_spatial(asked.sections, alignment=alignment, **reading)
    if not asked.use_raw:
        return adata
    if adata.raw is None:
        raise InputError("The data have no .raw. Leave --use-raw out.")
    raw = adata.raw.to_adata()
    # The note that X was log-transformed is not about these values.
    raw.uns.pop("log1p", None)
    return raw


def _spots(adata: AnnData) -> pd.DataFrame:
    x, y = adata.obsm["spatial"].T[:2]
    columns = {
        "spot": adata.obs_names,
        "section": adata.obs[adata.uns["msc"]["params"].get("library_key") or "library_id"].to_numpy(),
        "x": x,
        "y": y,
        "region": adata.obs["msc_region"].to_numpy(),
        "confidence": adata.obs["msc_region_confidence"].to_numpy(),
    }
    return pd.DataFrame(columns | {f"atom_{k}": atom for k, atom in enumerate(adata.obsm["X_msc"].T)})
