"""What the user asked of ``mscapps brain``."""

from dataclasses import dataclass
from pathlib import Path

from mscapps.cli.brain.comparison_options import ComparisonOptions


@dataclass(frozen=True, kw_only=True)
class BrainOptions(ComparisonOptions):
    """The value of each flag, as the command's help describes it.

    A flag that was not given is None, or empty if it may be repeated. `names` is ``--template-names``.
    """

    runs: tuple[str, ...]
    out: Path
    mask: Path | None
    labels_img: Path | None
    confounds: tuple[str, ...]
    t_r: float | None
    subject: tuple[str, ...]
    session: tuple[str, ...]
    task: tuple[str, ...]
    select: tuple[str, ...]
    exclude: tuple[str, ...]
    space: str | None
    atlas: str | None
    strategy: str | None
    n_components: int | str
    max_components: int | None
    stability: bool
    sparsity: int | str
    max_sparsity: int | None
    max_iter: int | None
    signed: bool
    checkpoint: Path | None
    correlation: str | None
    n_reduced: int | str | None
    n_init: int | None
    smoothing_fwhm: float | None
    high_pass: float | None
    low_pass: float | None
    templates: tuple[str, ...]
    names: Path | None
    guided: bool
    artefacts: Path | None
    keep_artefacts: bool
    clean: bool
    cluster_atlas: Path | None
    cluster_names: Path | None
    fdr: float
    events: tuple[str, ...]
    hrf_model: str
    mesh: tuple[Path, Path] | None
    connectivity: str
    no_subject_maps: bool
    seed: int
    n_jobs: int | None
    overwrite: bool
    quiet: bool
    debug: bool
