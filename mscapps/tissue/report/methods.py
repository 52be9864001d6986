"""The methods sentences on a tissue fit and on a projection, from their stored records alone."""

from collections.abc import Mapping
from typing import Any

from mscapps.engine import FitRecord
from mscapps.messages import counted
from mscapps.report.fit_summary import FitSummary
from mscapps.report.phrases import listed, method, paragraph, seed_sentence, when


def fit_methods(done: Mapping[str, Any], fit: FitSummary) -> str:
    record = fit.record
    pool = done.get("pool", 1)
    data = "Gene expression"
    if record.n_signals:
        data = f"Expression of {counted(record.n_signals, 'gene')} in {counted(done['n_spots'], 'spot')} "
        data += f"from {counted(done['n_sections'], 'section')}"
    values, mean = ("Values, as supplied,", "mean") if record.family == "gaussian" else ("Counts", "log mean")
    noise = {"gaussian": "Gaussian", "poisson": "Poisson"}.get(record.family, "negative binomial")
    terms = _terms(done, record)
    pools = f"pools of about {pool} neighbouring spots"
    return paragraph(
        f"{data} was analysed by {method(record.version)}.",
        _gene_choice(done, record),
        when(pool > 1, f"Programmes were learned from {pools}, then mapped on every spot."),
        when(
            done.get("patches"),
            f"Programmes were learned from patches of {record.n_positions or 0:,} spots in all, then mapped "
            "on every spot, with genes of nearly equal codes read together.",
        ),
        f"{values} were modelled as {noise}, with the {mean} {fit.combination} of "
        f"{counted(record.n_components, 'spatial atom')}{when(terms, f', plus {terms}')}.",
        when(
            "count_model_gains" in done,
            "That family was chosen by how well short Poisson and negative binomial fits predicted a "
            "held-out fifth of the reads, the former having to lead by 10% (count splitting; "
            "Neufeld et al. 2022).",
        ),
        when(record.family == "gaussian", fit.noise("between pools" if pool > 1 else "between spots")),
        fit.sentences,
        when(done["smooth"], "The atoms were smoothed by a penalty on differences between neighbours."),
        when(
            done["diffusion"],
            f"After the fit the maps were given {counted(done['diffusion'], 'round')} of edge-preserving "
            "averaging, weakened for any map with little spatial autocorrelation.",
        ),
        seed_sentence(record.seed),
    )


def _gene_choice(done: Mapping[str, Any], record: FitRecord) -> str:
    threshold = done.get("gene_threshold", 0)
    counts = record.family != "gaussian"
    detected = f"detected in at least {counted(threshold, 'spot')}"
    moran = "with the highest Moran's I (Moran 1950) among those"
    spread = "Poisson deviance (Townes et al. 2019)" if counts else "variance"
    rules = {
        "given": "of a supplied list that were detected in any spot",
        "total": f"with more than {threshold} reads" if counts else f"whose values sum to over {threshold}",
        "detected": detected,
        "moran": f"{moran} {detected}",
        "shortlist": f"{moran} {detected} and shortlisted by {spread}",
    }
    return f"The genes were those {rules[done['genes']]}." if done.get("genes") in rules else ""


def _terms(done: Mapping[str, Any], record: FitRecord) -> str:
    """What was modelled beside the atoms."""
    factors = done.get("size_factors")
    covariates = listed(done.get("covariates", ()))
    depth = "supplied size factor" if isinstance(factors, str) else "total count"
    by_section = done.get("n_sections") != 1 and done.get("section_effects", True)
    level = "a level for each gene" + when(by_section, " in each section")
    offset = f"the log of each spot's {depth} as an offset"
    return listed(
        [when(record.intercept, level), when(factors, offset), when(covariates, f"effects of {covariates}")]
    )


def projection_methods(own: Mapping[str, Any], done: Mapping[str, Any], record: FitRecord) -> str:
    """Entries of `own` are missing where anndata.concat has joined projections that differ in them."""
    terms = _terms(own, record)
    return paragraph(
        "The programmes were then mapped onto the present data"
        + when("version" in own, f" in mscapps {own.get('version')}")
        + ", with the genes' codes held fixed.",
        when(
            "n_genes" in own,
            f"This used the {own.get('n_genes', 0):,} fitted genes that were detected there.",
        ),
        when(own and terms, f"Beside the maps, that model included {terms}."),
        when(
            own.get("shifted"),
            "Each map was then shifted in each section, by regressing on the codes the genes' levels there "
            "less those in the reference.",
        ),
        when(record.correlation, "Its noise was taken to be independent between spots."),
        when(done["smooth"] or done["diffusion"], "The new maps were smoothed as the reference's were."),
    )
