"""Tell genes from the other features that are stored among them: controls, antibodies and annotation."""

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mscapps.text.tables import plain_name
from mscapps.tissue.spots.sections import may_name_sections

GENE_TYPE = "Gene Expression"
_TYPE_COLUMNS = ("feature_types", "feature_type", "codeclass", "probe_type")
_PROTEIN_TYPE = r"antibody|antigen|protein expression|^adt$"
_CONTROL_TYPE = r"control|codeword|blank|negative|falsecode"
_PROTEIN_NAME = r"totalseq|^adt[-_]|[-_]adt$"
_CONTROL_NAME = (
    r"^(?:blank|negprb|negprobe|negative|neg_?control|systemcontrol|falsecode|notarget)(?:[-_. ]?\d+)*$"
    r"|^(?:neg_?control(?:probe|codeword)|negprobe|(?:unassigned|deprecated)codeword|genomic_?control"
    r"|intergenic_region|antisense|blank)[-_.]"
)
# This matches headings after `plain_name`. Most have two words, which no gene symbol has.
_ANNOTATION = re.compile(
    r"""(n|num|total|log1p|pct|percent|ncount|nfeature|qc|is|in|array|nucleus)_[a-z]\w*
    | [a-z]\w+_(ids?|counts?|area|volume|px|um|um2|mm|centroid|score|ratio|fraction|clusters?|type|label)
    | cell_(size|class|state|name|index)
    | (min|max|mean|median|sum|center|centre|centroid|global|local|pixel|new|coord)_[a-z]\w*
    | [xyz]_(min|max|coord|global|local|pos|position|location)
    | (x_)?(umap|tsne|spatial)_?\d | (leiden|louvain|\w+_snn_res)(_\w+)?
    | area|volume|perimeter|width|height|aspectratio|eccentricity|solidity|circularity|anisotropy|orientation
    | nucarea|numi|ngenes?|ncounts?|umis?|(mid|umi|exon)?counts?|reads
    | depth|size_?factors?|libsize|library_size
    | id|index|unnamed_\d+|cell|cellid|entityid|barcode|label|labels|clusters?|celltype|annotation|region
    | domain|layer|condition|group|tissue|selected|zcoord""",
    re.VERBOSE,
)
# MAX-AS1, areA, MAX_ENSG00000125952 and the fly's run are genes, and N_AAACCTGA is a spot.
_NO_ANNOTATION = re.compile(r"-|^[a-z]+[A-Z]$|\d{4}|[ACGT]{6}|^(run|Chip|CHIP)$")


def is_annotation(heading: Any) -> bool:
    """Tell whether a heading is one that pipelines give to a measurement or a label of a cell."""
    if _NO_ANNOTATION.search(str(heading)):
        return False
    name = plain_name(heading)
    return _ANNOTATION.fullmatch(name) is not None or may_name_sections(name)


def feature_kinds(var: pd.DataFrame) -> NDArray[np.str_]:
    """Return "gene", "antibodies", "controls" or "annotation" for each row of ``var``."""
    names = pd.Series(var.index.astype(str))
    column = next((column for column in var if plain_name(column) in _TYPE_COLUMNS), None)
    types = pd.Series("", names.index)
    if column is not None:
        types = var[column].astype(object).fillna("").astype(str)

    def has(texts: pd.Series, pattern: str) -> NDArray[np.bool_]:
        return texts.str.contains(pattern, case=False).to_numpy(dtype=bool)

    # Other sources list biotypes in that column. So another type rules out a gene only if the column also
    # uses 10x's "Gene Expression".
    declared = (types == GENE_TYPE).to_numpy()
    other_type = declared.any() & ~declared & (types != "").to_numpy()
    return np.select(
        [
            has(types, _PROTEIN_TYPE) | has(names, _PROTEIN_NAME),
            other_type | has(types, _CONTROL_TYPE) | has(names, _CONTROL_NAME),
            ~declared & names.map(is_annotation).to_numpy(dtype=bool),
        ],
        ["antibodies", "controls", "annotation"],
        "gene",
    )
