"""Write the methods sentences on a tissue fit and on a projection, from their stored records alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

from mscapps.engine import FitRecord
from mscapps.messages import counted
from mscapps.report.fit_summary import FitSummary
from mscapps.report.phrases import listed, method, paragraph, seed_sentence, when
from mscapps.tissue.fit.noise import N_FOLDS
from mscapps.tissue.results.enrichment import HIGH_SHARE


@dataclass(frozen=True)
class Steps:
    """What a fit or a projection did around the engine. The names are stored keys; see docs/formats.md.

    Any key may be missing: earlier releases stored fewer, and `anndata.concat` drops those that differ.
    """

    n_spots: int | None = None
    n_sections: int | None = None
    n_measured: int | None = None
    genes: str = ""
    gene_threshold: int = 0
    size_factors: str | bool = False
    covariates: Sequence[str] = ()
    section_effects: bool = True
    pool: int = 1
    patches: bool = False
    count_model_gains: Any = None
    smooth: bool = False
    diffusion: int = 0
    dissociated: bool = False
    # Only a projection stores these three.
    version: str | None = None
    n_genes: int | None = None
    shifted: bool = False

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self:
        """Read a record from ``uns``, ignoring the keys that the report does not use."""
        return cls(**{field.name: stored[field.name] for field in fields(cls) if field.name in stored})


def fit_methods(steps: Steps, fit: FitSummary) -> str:
    """Describe the data, the model and how it was fitted."""
    record, pool = fit.record, steps.pool
    data = "Gene expression"
    if record.n_signals and steps.n_spots and steps.n_sections:
        data = f"Expression of {counted(record.n_signals, 'gene')} in {counted(steps.n_spots, 'spot')} "
        data += f"from {counted(steps.n_sections, 'section')}"
        if steps.dissociated:
            data = f"Expression of {counted(record.n_signals, 'gene')} in {steps.n_spots:,} dissociated cells"
    values, mean = ("Values, as supplied,", "mean") if record.family == "gaussian" else ("Counts", "log mean")
    noise = {"gaussian": "Gaussian", "poisson": "Poisson"}.get(record.family, "negative binomial")
    terms = _other_terms(steps, record)
    atom = "atom" if steps.dissociated else "spatial atom"
    pools = f"pools of about {pool} {'similar cells' if steps.dissociated else 'neighbouring spots'}"
    return paragraph(
        f"{data} was analysed by {method(record.version)}.",
        _gene_choice(steps, record),
        when(pool > 1, f"Programmes were learned from {pools}, then mapped on every spot."),
        when(
            steps.patches,
            f"Programmes were learned from patches of {record.n_positions or 0:,} spots in all, then mapped "
            "on every spot, with genes of nearly equal codes read together.",
        ),
        f"{values} were modelled as {noise}, with the {mean} {fit.combination} of "
        f"{counted(record.n_components, atom)}{when(terms, f', plus {terms}')}.",
        when(
            steps.count_model_gains is not None,
            "That family was chosen by how well short Poisson and negative binomial fits predicted a "
            "held-out fifth of the reads, and by the spread of the genes' dispersions "
            "(count splitting; Neufeld et al. 2022).",
        ),
        when(record.family == "gaussian", fit.noise("between pools" if pool > 1 else "between spots")),
        fit.sentences,
        when(steps.smooth, "The atoms were smoothed by a penalty on differences between neighbours."),
        when(
            steps.diffusion,
            f"After the fit the maps were given {counted(steps.diffusion, 'round')} of edge-preserving "
            "averaging, weakened for any map with little spatial autocorrelation.",
        ),
        seed_sentence(record.seed),
    )


def checking_methods(counts: bool, *, genes_checked: bool, tested: bool) -> str:
    """Describe how the genes were ranked, and how the programmes were tested on held-out values."""
    measure = "share of the reads" if counts else "mean"
    ranking = (
        f"A gene was listed for a programme if it used the atom, and its {measure} in the {HIGH_SHARE:.0%} "
        "of spots where the map was highest exceeded that of all spots by two standard errors. Genes were "
        "ranked by that rise, its specificity and the certainty of their codes."
    )
    testing = (
        f"The model was fitted again with {1 / N_FOLDS:.0%} of the entries hidden, and an atom that did not "
        "improve their prediction, by a one-sided test at 5%, was marked as noise."
    )
    return paragraph(when(genes_checked, ranking), when(tested, testing))


def _gene_choice(steps: Steps, record: FitRecord) -> str:
    """Say how the genes were chosen, if that was recorded."""
    threshold = steps.gene_threshold
    counts = record.family != "gaussian"
    detected = f"detected in at least {counted(threshold, 'spot')}"
    moran = "with the highest Moran's I (Moran 1950) among those"
    spread = "Poisson deviance (Townes et al. 2019)" if counts else "variance"
    rules = {
        "given": "of a supplied list that were detected in any spot",
        "total": f"with more than {threshold} reads" if counts else f"whose values sum to over {threshold}",
        "detected": detected,
        "variable": f"with the highest {spread} among those {detected}",
        "moran": f"{moran} {detected}",
        "shortlist": f"{moran} {detected} and shortlisted by {spread}",
    }
    return f"The genes were those {rules[steps.genes]}." if steps.genes in rules else ""


def _other_terms(steps: Steps, record: FitRecord) -> str:
    """List what the model has beside the atoms: gene levels, an offset and covariates."""
    covariates = listed(steps.covariates)
    depth = "supplied size factor" if isinstance(steps.size_factors, str) else "total count"
    by_section = steps.n_sections != 1 and steps.section_effects
    level = "a level for each gene" + when(by_section, " in each section")
    offset = f"the log of each spot's {depth} as an offset"
    return listed(
        [
            when(record.intercept, level),
            when(steps.size_factors, offset),
            when(covariates, f"effects of {covariates}"),
        ]
    )


def projection_methods(projection: Mapping[str, Any], reference: Steps, record: FitRecord) -> str:
    """Describe how a reference's programmes were mapped onto new data, from the projection's record."""
    steps = Steps.restored(projection)
    terms = _other_terms(steps, record)
    smoothed = projection.get("smooth", reference.smooth) or reference.diffusion
    version = when(steps.version, f" in mscapps {steps.version}")
    return paragraph(
        f"The programmes were then mapped onto the present data{version}, with the genes' codes held fixed.",
        when(steps.n_genes, f"This used the {steps.n_genes or 0:,} fitted genes that were detected there."),
        when(projection and terms, f"Beside the maps, that model included {terms}."),
        when(
            steps.shifted,
            "Each map was then shifted in each section, by regressing on the codes the genes' levels there "
            "less those in the reference.",
        ),
        when(record.correlation, "Its noise was taken to be independent between spots."),
        when(smoothed and not reference.dissociated, "The new maps were smoothed as the reference's were."),
        when(smoothed and reference.dissociated, "The new maps were smoothed over neighbouring spots."),
    )
