"""`deconvolve`: check the inputs, learn from a sample of the spots, code them all, and store the result."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from mscapps import __version__, engine
from mscapps.arguments import COUNT, FLAG, WHOLE, Kind, as_generator, check_arguments
from mscapps.compute.blocks import Block
from mscapps.compute.threads import Workers, start_workers
from mscapps.messages import Advice, InputError, InputTypeError, Message, counted, note, progress_bar, warn
from mscapps.tissue.cell_types import genes
from mscapps.tissue.cell_types.coding import Coder
from mscapps.tissue.cell_types.counts import Columns, SpotCounts, normalised
from mscapps.tissue.cell_types.fields import CellTypeRecord, CellTypes, store_cell_types
from mscapps.tissue.cell_types.learning import Learner
from mscapps.tissue.cell_types.misfit import misfit, stand_out
from mscapps.tissue.cell_types.neighbours import neighbours_strength
from mscapps.tissue.cell_types.platform import mean_cells
from mscapps.tissue.cell_types.reference import Reference, read_reference
from mscapps.tissue.prepare.expression import numbered, values_of
from mscapps.tissue.prepare.features import feature_kinds
from mscapps.tissue.prepare.normalising import require_counts
from mscapps.tissue.spots.neighbours import Spots
from mscapps.tissue.spots.sections import LibraryKey

# Profiles are learned from at most this many spots; from fewer if they have more than this many non-zero
# counts, but never from under the minimum. The neighbours' strength is chosen on the minimum.
_MAX_SAMPLED_SPOTS, _MAX_SAMPLED_ENTRIES, _MIN_SAMPLED_SPOTS = 3000, 1_000_000, 1000
_BEAM_WIDTH = 3
# The spots are taken as single cells if, in most of them, one type has this share of the reads.
_PURE_SHARE = 0.85
# A few spots stand out in any real section, so the user is told only of more than this share.
_NOTABLE_SHARE = 0.05
_NAME = Kind("a name", lambda value: isinstance(value, str) and value != "")


def deconvolve(
    adata: AnnData,
    reference: Any = None,
    *,
    cell_type_key: str = "cell_type",
    n_types: int | None = None,
    n_extra_types: int = 0,
    n_top_genes: int = 2000,
    single_cells: bool | None = None,
    smooth: bool = True,
    layer: str | None = None,
    use_raw: bool = False,
    reference_layer: str | None = None,
    spatial_key: str = "spatial",
    library_key: LibraryKey = None,
    key_added: str = "msc",
    copy: bool = False,
    n_jobs: int | None = None,
    progress: bool = True,
    random_state: Any = 0,
) -> AnnData | None:
    """Estimate each cell type's share of the cells in each spot, and the probability that it is present.

    A spot's reads are the sum of those of a few types. The reference's profiles are corrected for the
    platform and for the types' sizes, as far as the data call for it.

    Parameters
    ----------
    adata : AnnData
        Raw counts of spots, bins or cells: in memory, backed, or in a Dask array. Coordinates are optional.
    reference : AnnData, DataFrame or path-like, optional
        Labelled cells, or each type's mean counts as a table of genes × types or its transpose; or an h5ad,
        Zarr, CSV or TSV file of either. Genes are matched by id or symbol. It is never changed.
    cell_type_key : str
        The column of the reference's ``obs`` that holds the types.
    n_types : int, optional
        Without a reference, the number of types to learn. Their shares are of reads, since their sizes are
        unknown. `rank_cell_type_genes` lists their markers.
    n_extra_types : int
        With a reference, the number of types to learn beside its own.
    n_top_genes : int
        The most genes to use.
    single_cells : bool, optional
        Whether each spot is meant to be one cell, so that mixtures are flagged as doublets. By default, yes
        if one type has over 85% of the reads in most of them.
    smooth : bool
        Let each spot lean on its neighbours, as far as that predicts reads that are held out.
    layer, use_raw : optional
        Where `adata` has its counts, if not in ``X``.
    reference_layer : str, optional
        The layer with the reference's counts. By default they are sought in ``X``, the layers and ``.raw``.
    spatial_key, library_key : optional
        The coordinates and the sections, as in `fit`.
    key_added : str
        The prefix of the stored fields, in place of "msc".
    copy : bool
        Return a copy with the results, and leave `adata` as it is.
    n_jobs : int, optional
        The number of threads; by default one per core. The result does not depend on it.
    progress : bool
        Show a progress bar once work has taken two seconds.
    random_state : int, RandomState or Generator
        Draws the sample of spots from which profiles are learned, and the reads that are held out.

    Returns
    -------
    AnnData or None
        The copy, if one was asked for. These fields are set:

        ``obsm["msc_cell_types"]``
            A DataFrame of spots × types, whose rows sum to 1.
        ``obsm["msc_cell_type_probability"]``
            The probability that each type is present.
        ``obs["msc_cell_type"]``
            The type with the largest share; missing where a spot has no reads.
        ``obs["msc_cell_type_misfit"]``, ``obs["msc_unexplained"]``
            The share of the spot's reads that its types cannot explain, and whether that stands out.
        ``obs["msc_doublet_probability"]``, ``obs["msc_doublet"]``
            For single cells, the probability of a mixture of two types, and whether it is over a half.
        ``varm["msc_cell_type_profiles"]``, ``uns["msc_cell_types"]``
            Each type's share of reads in each gene that was used, and a record of what was done.

    Examples
    --------
    >>> import mscapps as msc
    >>> spots, cells = msc.datasets.make_cell_types(random_state=0)
    >>> msc.tl.deconvolve(spots, cells, cell_type_key="cell_type")
    >>> spots.obsm["msc_cell_types"].shape
    (400, 5)
    """
    check_arguments(
        locals(), n_types=[None, COUNT], n_extra_types=[WHOLE], n_top_genes=[COUNT], single_cells=FLAG,
        smooth=FLAG, use_raw=FLAG, copy=FLAG, key_added=[_NAME], cell_type_key=[_NAME],
    )  # fmt: skip
    _check_request(adata, reference, n_types, n_extra_types)
    rng = as_generator(random_state)
    counts = _checked_counts(adata, layer, use_raw)
    spots = None
    if (
        smooth
        and not single_cells
        and adata.n_obs > 1
        and (spatial_key != "spatial" or spatial_key in adata.obsm)
    ):
        spots = Spots.of(adata, spatial_key, library_key)
        spots.warn_of_guesses()
    var = adata.raw.var if use_raw else adata.var
    if reference is not None:
        reference = read_reference(reference, cell_type_key, reference_layer, var)
    inputs = _prepare(counts, var, reference, n_types or n_extra_types, n_top_genes, rng)

    settings = engine.Settings(
        len(inputs.names), family="additive_poisson", beam_width=_BEAM_WIDTH, n_jobs=n_jobs,
        progress=progress, random_state=rng,
    )  # fmt: skip
    known = None if inputs.reference is None else mean_cells(inputs.reference)
    learner = Learner(inputs.sample, known, settings)
    coder = learner.learn()
    with start_workers(n_jobs, None) as workers:
        if single_cells is None:
            single_cells = _look_pure(coder, inputs, workers)
        if single_cells:
            coder = learner.for_single_cells(coder)
        columns, strength = _code_all(
            coder, learner.profiles_to_judge_by(coder), inputs, spots, rng, workers, progress
        )

    found = _result(inputs, coder, columns, strength, bool(single_cells))
    record = replace(
        found.record, spatial_key=spatial_key, library_key=spots.library_key if spots else library_key
    )
    profiles = np.full((len(var), len(inputs.names)), np.nan, np.float32)
    profiles[inputs.counts.genes] = found.profiles
    if use_raw:
        profiles = np.vstack([profiles, np.full(len(inputs.names), np.nan, np.float32)])
        profiles = profiles[numbered(var.index).get_indexer(numbered(adata.var_names))]
    if copy:
        adata = adata.to_memory(copy=True) if adata.isbacked else adata.copy()
    store_cell_types(adata, key_added, replace(found, profiles=profiles, record=record))
    return adata if copy else None


@dataclass(frozen=True)
class _Inputs:
    """The `counts` of the chosen genes, the spots `rows` that form the `sample`, and the types."""

    counts: SpotCounts
    rows: np.ndarray
    sample: sparse.csr_array
    reference: Reference | None
    names: list[str]
    alike: list[tuple[str, str]]


def _check_request(adata: AnnData, reference: Any, n_types: int | None, n_extra_types: int) -> None:
    if not isinstance(adata, AnnData):
        raise InputTypeError(f"Expected an AnnData, not {type(adata).__name__}.")
    if 0 in adata.shape:
        raise InputError(f"The data have shape {adata.shape}. Check the filters that were applied.")
    if reference is None and (n_types is None or n_extra_types):
        raise InputError(
            "There is no reference to take cell types from.",
            Advice("give a `reference`", "learn all types from the spots with `n_types` alone"),
        )
    if reference is not None and n_types is not None:
        raise InputError(
            Message("`n_types` learns all types, and the `reference` names them."),
            Advice("leave one out", "learn types beside the reference's with `n_extra_types`"),
        )


def _checked_counts(adata: AnnData, layer: str | None, use_raw: bool) -> SpotCounts:
    """Refuse normalised values, judging by evenly spaced spots."""
    values = values_of(adata, layer, use_raw)
    counts = SpotCounts(values, np.arange(values.stored.shape[1]))
    rows = np.arange(0, adata.n_obs, max(adata.n_obs // _MIN_SAMPLED_SPOTS, 1))
    require_counts(adata, values, counts.of_spots(rows), projecting=True)
    return counts


def _prepare(
    counts: SpotCounts,
    var: pd.DataFrame,
    reference: Reference | None,
    n_learned: int,
    n_top_genes: int,
    rng: np.random.Generator,
) -> _Inputs:
    """Choose the genes and a sample of spots with reads, and name the types."""
    shared = np.flatnonzero(feature_kinds(var) == "gene")
    if reference is not None:
        rows, reference = genes.matched(var.iloc[shared], reference)
        shared = shared[rows]
    counts = counts.of_genes(shared)
    rows = np.sort(rng.choice(len(counts), min(len(counts), _MAX_SAMPLED_SPOTS), replace=False))
    sample = counts.of_spots(rows)
    chosen = genes.informative(var.iloc[shared], sample, reference, n_top_genes, keep_unknown=n_learned > 0)
    sample = sample[:, chosen]
    filled = np.flatnonzero(np.diff(sample.indptr))
    if len(filled) < max(2 * n_learned, 1) or len(chosen) <= n_learned:
        raise InputError(
            f"Only {counted(len(filled), 'spot')} and {counted(len(chosen), 'gene')} have reads that can "
            "be used.",
            "Learn fewer types." if n_learned and len(filled) else "Check the filters that were applied.",
        )
    most = max(_MAX_SAMPLED_ENTRIES * len(filled) // sample.nnz, _MIN_SAMPLED_SPOTS)
    filled = np.sort(rng.permutation(filled)[:most])
    names, alike = [], []
    if reference is not None:
        reference = genes.with_enough_genes(reference.subset(genes=chosen))
        alike = genes.warn_of_alike_types(reference, float(np.median(sample[filled].sum(axis=1))))
        names = list(reference.names)
    stem = "Type" if reference is None else "Extra"
    unused = (
        name for number in range(1, len(names) + n_learned + 1) if (name := f"{stem} {number}") not in names
    )
    names = names + list(unused)[:n_learned]
    return _Inputs(counts.of_genes(chosen), rows[filled], sample[filled], reference, names, alike)


def _look_pure(coder: Coder, inputs: _Inputs, workers: Workers) -> bool:
    """Tell whether most spots hold one type, as single cells do."""
    some = Block(inputs.sample, inputs.rows).subsample(_MIN_SAMPLED_SPOTS)
    return bool(np.median(workers.stack(coder.code, some)["reads"].max(axis=1)) > _PURE_SHARE)


def _code_all(
    coder: Coder,
    judged_by: np.ndarray,
    inputs: _Inputs,
    spots: Spots | None,
    rng: np.random.Generator,
    workers: Workers,
    progress: bool,
) -> tuple[Columns, float]:
    """Code every spot, leaning on its neighbours if that helps. Also return how much it leant."""
    counts, strength, state = inputs.counts, 0.0, {}
    if spots is not None:
        place = np.argsort(spots.order)
        graph = spots.graph[place][:, place]
        rows = np.sort(rng.permutation(inputs.rows)[:_MIN_SAMPLED_SPOTS])
        strength = neighbours_strength(coder, counts, graph, rows, rng, workers)
    with progress_bar("Finding cell types", "spots", progress, len(counts) * (2 if strength else 1)) as bar:
        if strength:
            rough = counts.apply(coder.rough, {}, workers, bar.update)["rough"]
            state["prior_counts"] = (strength * normalised(graph @ rough)).astype(np.float32)
        return counts.apply(partial(_code_and_check, coder, judged_by), state, workers, bar.update), strength


def _code_and_check(coder: Coder, judged_by: np.ndarray, tile: Block) -> Columns:
    found = coder.code(tile)
    return found | {"misfit": misfit(tile.x, found["reads"], judged_by), "depth": tile.x.sum(axis=1)}


def _result(
    inputs: _Inputs, coder: Coder, columns: Columns, strength: float, single_cells: bool
) -> CellTypes:
    """Turn shares of reads into shares of cells, mark the spots that stand out, and record what was done."""
    reference, depth = inputs.reference, columns["depth"]
    has_reads = depth > 0
    sizes = (
        coder.platform.sizes if reference is not None and reference.has_sizes else np.ones(len(inputs.names))
    )
    shares = normalised(columns["reads"] / sizes)
    if n_empty := int(np.sum(~has_reads)):
        warn(
            f"Found no reads of the chosen genes in {counted(n_empty, 'spot')}, which got the mean shares "
            "and no type."
        )
        shares[~has_reads] = shares[has_reads].mean(axis=0)
        columns["probability"][~has_reads] = columns["probability"][has_reads].mean(axis=0)
        columns["doublet"][~has_reads] = 0
    unexplained = stand_out(columns["misfit"], depth)
    if reference is not None and unexplained.mean() > _NOTABLE_SHARE:
        note(
            f"The types explain {counted(int(unexplained.sum()), 'spot')} badly, so the reference may "
            "lack one.",
            Advice("learn it with `n_extra_types`"),
        )
    record = CellTypeRecord(
        version=__version__,
        types=inputs.names,
        n_learned=len(inputs.names) - (0 if reference is None else len(reference.names)),
        n_genes=inputs.sample.shape[1],
        n_sampled=len(inputs.rows),
        sizes=sizes.tolist(),
        size_probabilities=coder.model.search.size_probability.tolist(),
        neighbour_reads=strength,
        single_cells=single_cells,
        spatial_key="spatial",
        alike=[list(pair) for pair in inputs.alike],
        platform_sd=None if reference is None else coder.platform.variance**0.5,
        n_reference_cells=None
        if reference is None or reference.squares is None
        else int(reference.n_cells.sum()),
    )
    return CellTypes(
        shares,
        columns["probability"],
        has_reads,
        columns["misfit"],
        unexplained,
        columns["doublet"],
        coder.profiles.T,
        record,
    )
