"""The flags and the help of ``mscapps tissue``."""

from pathlib import Path
from typing import Any

import click

from mscapps.cli import options
from mscapps.cli.command import Command
from mscapps.cli.options import COUNT, FILE
from mscapps.cli.tissue.options import TissueOptions
from mscapps.messages import Option

_FLAGS = {
    Option("library_key", False): "--one-section",
    Option("section_effects", False): "--keep-section-differences",
}


@click.command(
    "tissue", cls=Command, flags=_FLAGS, short_help="Find gene programmes and regions in tissue sections."
)
@click.argument(
    "sections", nargs=-1, required=True, metavar="SECTION...", type=click.Path(exists=True, path_type=Path)
)
@options.out
@options.model("gene", "atoms", 10)
@click.option(
    "--n-regions",
    default="auto",
    show_default=True,
    type=options.CountOr("auto"),
    help="The number of regions. With --labels, any beyond the labels are for other tissue.",
)
@click.option(
    "--level", type=COUNT, metavar="N", help="Use the level with N regions in figures/region_levels."
)
@click.option(
    "--labels",
    multiple=True,
    metavar="COLUMN|[SECTION=]FILE",
    help="Regions known for some spots: a column of obs, a Loupe Browser CSV or QuPath's GeoJSON. Repeat it "
    "for several files.",
)
@click.option("--label-column", metavar="NAME", help="The column of that CSV, if it has several.")
@click.option("--discover", is_flag=True, help="Add regions for tissue that resembles none of the labels.")
@click.option("--use-rep", metavar="NAME", help="An entry of an h5ad's obsm to find the regions from.")
@click.option(
    "--pixels-per-unit",
    type=click.FloatRange(0, 1e9, min_open=True),
    default=1.0,
    metavar="SCALE",
    help="Pixels of GeoJSON, read or written, per unit of the coordinates; by default 1.",
)
@click.option(
    "--family",
    type=click.Choice(["negative_binomial", "poisson", "gaussian"]),
    help="The noise; by default the count model that predicts better. Choose gaussian for normalised values.",
)
@click.option("--preset", type=click.Choice(["paper"]), help="Fit the published model, plain Poisson.")
@click.option("--n-top-genes", type=COUNT, metavar="N", help="How many genes to fit; by default 2,000.")
@click.option(
    "--diffusion",
    type=options.WHOLE,
    metavar="N",
    help="Rounds of averaging of the maps after the fit; none by default.",
)
@click.option(
    "--pool",
    type=COUNT,
    metavar="N",
    help="Learn programmes from pools of N spots; by default from all spots, or from patches if large.",
)
@click.option(
    "--covariates",
    multiple=True,
    metavar="COLUMN",
    help="A column of obs whose effect is kept out of the atoms. May be repeated.",
)
@click.option(
    "--coordinates",
    multiple=True,
    type=FILE,
    help="Spot positions for a count table. Repeat for each section.",
)
@click.option("--image", multiple=True, type=FILE, help="A photograph. Repeat for each section.")
@click.option(
    "--alignment",
    metavar="pixels|st_array|SCALE",
    help="How coordinates map to the photograph; SCALE is in pixels per unit.",
)
@click.option("--library-id", multiple=True, metavar="NAME", help="A section's name. Repeat for each.")
@click.option("--library-key", metavar="COLUMN", help="The column that tells the sections of one file apart.")
@click.option("--one-section", is_flag=True, help="Take each file as one section, whatever its columns say.")
@click.option("--spatial-key", metavar="NAME", help="The entry of an h5ad's obsm that holds the coordinates.")
@click.option("--layer", metavar="NAME", help="The layer of an h5ad that holds the counts.")
@click.option("--use-raw", is_flag=True, help="Take the counts from the .raw of an h5ad.")
@click.option(
    "--bin-size",
    type=COUNT,
    metavar="N",
    help="The Visium HD bin in µm, by default 8; or the Stereo-seq bin, by default 50.",
)
@click.option(
    "--genes-in",
    type=click.Choice(["rows", "columns"]),
    help="Where a count table has its genes, if the names do not tell.",
)
@click.option(
    "--join",
    type=click.Choice(["inner", "outer"]),
    help="Keep the genes that all sections list (the default), or that any does.",
)
@click.option(
    "--annotation", metavar="COLUMN", help="A column of obs with labels to compare the results with."
)
@click.option(
    "--ignore",
    multiple=True,
    metavar="LABEL",
    help="A label to leave out of that comparison. May be repeated.",
)
@click.option("--gene-symbols", metavar="COLUMN", help="The column of var with the gene names to show.")
@click.option("--gene-sets", type=FILE, help="A GMT file of gene sets to name the programmes by.")
@click.option(
    "--reference",
    type=click.Path(exists=True, path_type=Path),
    help="Also find the cell types in each spot, from an h5ad of labelled cells or a table of mean profiles.",
)
@click.option(
    "--cell-type-key", metavar="COLUMN", help="The reference's column of types; by default cell_type."
)
@click.option("--reference-layer", metavar="NAME", help="The layer with the reference's counts.")
@click.option("--n-extra-types", type=COUNT, metavar="N", help="Learn N cell types beside the reference's.")
@click.option("--n-types", type=COUNT, metavar="N", help="Learn N cell types without a reference.")
@click.option(
    "--keep-section-differences",
    is_flag=True,
    help="Do not centre the maps in each section, so that programme levels can be compared.",
)
@click.option(
    "--condition",
    multiple=True,
    metavar="COLUMN|LABEL",
    help="A column of obs with conditions to test between; or, repeated, each section's condition.",
)
@click.option(
    "--subject",
    multiple=True,
    metavar="COLUMN|LABEL",
    help="The patient or animal, if one has several sections. It is given as --condition is.",
)
@options.running
def command(**values: Any) -> None:
    """Find gene programmes, their maps (atoms) and regions in one tissue section or several.

    A SECTION is the output of Space Ranger, Xenium, CosMx, MERSCOPE, Stereo-seq, Slide-seq or Curio; an h5ad
    file; an AnnData or SpatialData store; or a CSV or TSV table of raw counts. Sections given together
    share programmes and regions.

    \b
      mscapps tissue sample/outs --out results
      mscapps tissue a.h5ad b.h5ad -k 15 --n-regions 7 --out results
      mscapps tissue sample/outs --reference cells.h5ad --out results
      mscapps tissue counts.csv --coordinates spots.csv --out results
    """
    from mscapps.cli.tissue.analysis import analyse

    analyse(TissueOptions(**values))
