"""The values that were given to ``mscapps tissue``."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal


@dataclass(frozen=True)
class TissueOptions:
    """A field for each of the command's parameters. One that was left out is None, False or empty."""

    sections: tuple[Path, ...]
    out: Path
    n_components: int | Literal["auto"]
    max_components: int | None
    stability: bool
    sparsity: int | Literal["bic"]
    max_sparsity: int | None
    max_iter: int | None
    signed: bool
    checkpoint: Path | None
    n_regions: int | Literal["auto"]
    level: int | None
    labels: tuple[str, ...]
    label_column: str | None
    discover: bool
    use_rep: str | None
    pixels_per_unit: float
    family: str | None
    preset: str | None
    n_top_genes: int | None
    diffusion: int | None
    pool: int | None
    covariates: tuple[str, ...]
    coordinates: tuple[Path, ...]
    image: tuple[Path, ...]
    alignment: str | None
    library_id: tuple[str, ...]
    library_key: str | None
    one_section: bool
    spatial_key: str | None
    layer: str | None
    use_raw: bool
    bin_size: int | None
    genes_in: str | None
    join: str | None
    annotation: str | None
    ignore: tuple[str, ...]
    gene_symbols: str | None
    gene_sets: Path | None
    reference: Path | None
    cell_type_key: str | None
    reference_layer: str | None
    n_types: int | None
    n_extra_types: int | None
    keep_section_differences: bool
    condition: tuple[str, ...]
    subject: tuple[str, ...]
    seed: int
    n_jobs: int | None
    overwrite: bool
    quiet: bool
    debug: bool

    @property
    def joint_library_key(self) -> str | Literal[False] | None:
        """The `library_key` for the inputs once they are joined. With --one-section, each is one section."""
        return False if self.one_section and len(self.sections) == 1 else self.library_key
