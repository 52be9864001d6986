"""Run ``mscapps tissue``: read the sections, fit them, find regions and fill the results folder."""

from contextlib import suppress
from typing import Any

import pandas as pd
from anndata import AnnData

from mscapps import io, tl
from mscapps.cli.options import FOR_ANY_FIT, given
from mscapps.cli.run import CommandRun, start_run
from mscapps.cli.tissue.design import design_columns
from mscapps.cli.tissue.labels import checked_region_arguments, write_for_viewers
from mscapps.cli.tissue.options import TissueOptions
from mscapps.cli.tissue.saving import saving_on_error, write_h5ad
from mscapps.messages import InputError, Message, counted
from mscapps.report.phrases import listed
from mscapps.tissue.report.page import tissue_page
from mscapps.tissue.results.fields import gene_names
from mscapps.tissue.results.gene_sets import match_gene_sets
from mscapps.tissue.results.tables import checked_labels

_N_REGION_GENES = 100
_PASSED_TO_FIT = f"{FOR_ANY_FIT} preset family n_top_genes diffusion pool covariates layer checkpoint"


def analyse(options: TissueOptions) -> None:
    """Read, check, fit and report, in that order."""
    with (
        saving_on_error() as keep_on_error,
        start_run(*options.sections, *options.coordinates, *options.image) as run,
    ):
        run.say("Reading")
        adata = _read(options)
        # Options that are used only after the fit are checked now, so that a mistake costs no time.
        gene_names(adata, options.gene_symbols)
        if options.annotation is not None:
            checked_labels(adata, options.annotation, options.ignore)
        elif options.ignore:
            raise InputError("--ignore names labels of --annotation. Give both.")
        region_arguments = checked_region_arguments(adata, options, run)
        condition, subject = design_columns(adata, options)
        run.reads(options.gene_sets)
        sets = match_gene_sets(adata, options.gene_sets, options.gene_symbols) if options.gene_sets else None

        # This is quick, and so goes first, where a reference that does not match costs no time.
        _find_cell_types(adata, options, run)
        tl.fit(adata, options.n_components, **_fit_arguments(options), **run.engine)
        keep_on_error(adata)
        run.say("Finding regions")
        tl.regions(adata, **region_arguments, progress=run.progress, random_state=options.seed)

        write_h5ad(adata, run.folder / "tissue.h5ad")
        run.table("spots", _spot_table(adata))
        if adata.obs["msc_region"].nunique() > 1:
            genes = tl.rank_region_genes(adata, n_genes=_N_REGION_GENES, **given(options, "gene_symbols"))
            run.table("region_genes", genes)
        write_for_viewers(adata, options, run)
        shown = given(options, "annotation ignore gene_symbols")
        shown |= {"condition": condition, "subject": subject}
        run.report(tissue_page(adata, _title(adata), gene_sets=sets, **shown))
        fit = adata.uns["msc"]
        run.summary |= {name: fit[name] for name in ("params", "sparsity", "converged")}
        run.summary["n_components"] = adata.obsm["X_msc"].shape[1]
        run.summary["n_regions"] = adata.uns["msc_region"]["n_regions"]


def _find_cell_types(adata: AnnData, options: TissueOptions, run: CommandRun) -> None:
    """Run `mscapps.tl.deconvolve` if it was asked for."""
    arguments = given(options, "cell_type_key reference_layer n_extra_types")
    if options.reference is None and arguments:
        raise InputError(Message("`{name}` needs a `reference`.", name=next(iter(arguments))))
    if options.reference is None and options.n_types is None:
        return
    run.reads(options.reference)
    run.say("Finding cell types")
    arguments |= given(options, "n_types layer n_jobs") | {"library_key": options.joint_library_key}
    if not options.image:
        arguments |= given(options, "spatial_key")
    tl.deconvolve(adata, options.reference, **arguments, progress=run.progress, random_state=options.seed)
    run.summary["cell_types"] = adata.uns["msc_cell_types"]


def _fit_arguments(options: TissueOptions) -> dict[str, Any]:
    """Translate the options into keyword arguments of `mscapps.tl.fit`."""
    arguments = given(options, _PASSED_TO_FIT) | {"library_key": options.joint_library_key}
    if options.keep_section_differences:
        arguments["section_effects"] = False
    if options.signed:
        arguments["positive_code"] = False
    # Aligning an image may move the spots, and only obsm["spatial"] then has their new positions.
    if not options.image:
        arguments |= given(options, "spatial_key")
    return arguments


def _title(adata: AnnData) -> str:
    names = list(map(str, adata.obs["library_id"].unique()))
    sections = listed(names) if len(names) <= 3 else f"{len(names)} sections"
    return f"Gene programmes of {sections}"


def _read(options: TissueOptions) -> AnnData:
    """Read the sections into one AnnData, with the counts to fit in X or in a layer."""
    for name in ("coordinates", "image", "library_id"):
        if (n_given := len(getattr(options, name))) not in (0, len(options.sections)):
            raise InputError(
                Message("`{name}` is given {times},", name=name, times=counted(n_given, "time")),
                f"for {counted(len(options.sections), 'section')}. Repeat it for each section, in order.",
            )
    alignment: Any = options.alignment
    with suppress(TypeError, ValueError):
        alignment = float(alignment)
    arguments = given(options, "coordinates image library_id bin_size genes_in join library_key spatial_key")
    if options.one_section:
        if options.library_key is not None:
            raise InputError("--one-section and --library-key both define the sections. Leave one out.")
        arguments["library_key"] = False
    adata = io.read_spatial(options.sections, alignment=alignment, **arguments)
    if not options.use_raw:
        return adata
    if adata.raw is None:
        raise InputError("The data have no .raw. Leave --use-raw out.")
    raw = adata.raw.to_adata()
    # Scanpy's record of a log transform describes X, and not the raw values.
    raw.uns.pop("log1p", None)
    return raw


def _spot_table(adata: AnnData) -> pd.DataFrame:
    """Tabulate each spot's section, position, region and atom values."""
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
