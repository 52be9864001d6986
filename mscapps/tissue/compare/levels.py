"""Measure each programme's level and each region's share, by section and by condition."""

import os
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import NDArray
from sklearn.linear_model import LinearRegression, PoissonRegressor

from mscapps.messages import Advice, InputError, Message, counted, note, warn
from mscapps.report.phrases import listed
from mscapps.storage.anndata_record import fit_call, fit_record, stored_params
from mscapps.text.tables import write_table
from mscapps.tissue.prepare.design import covariate_columns
from mscapps.tissue.prepare.expression import all_values
from mscapps.tissue.results.enrichment import explain_gene_lists
from mscapps.tissue.results.fields import fitted_sections, stored_atoms, stored_regions
from mscapps.tissue.results.names import atom_labels
from mscapps.tissue.results.tables import checked_labels
from mscapps.tissue.results.top_values import TopValues, top_values_of
from mscapps.tissue.results.units import against_average, is_log_scale, leading_codes

KEPT, CENTRED = "section differences kept", "centred in each section"
# A section was centred if its mean on every map is within this many standard deviations of zero.
_MAX_CENTRED_MEAN = 1e-4


@dataclass(frozen=True)
class Levels:
    """Three tables with the same rows: groups of spots, their programmes' levels and their regions' shares.

    If the fit removed the differences between the groups, `atoms` has no columns and `withheld` explains why.
    `maps` names the kind of fit, and `notes` are any other warnings for the user.
    """

    groups: pd.DataFrame
    atoms: pd.DataFrame
    shares: pd.DataFrame
    maps: str
    withheld: str
    notes: list[str]

    @property
    def values(self) -> pd.DataFrame:
        return self.atoms.join(self.shares)

    @property
    def table(self) -> pd.DataFrame:
        return self.groups.assign(maps=self.maps).join(self.values)

    def warn_of_omissions(self) -> None:
        """Warn of everything that was left out, or raise an error if no values remain."""
        if self.values.empty:
            raise InputError(self.withheld, Advice("for the shares of regions, run `msc.tl.regions` first"))
        for text in filter(None, [self.withheld, *self.notes]):
            warn(text)


def section_levels(
    adata: AnnData,
    *,
    condition: str | None = None,
    subject: str | None = None,
    key: str = "msc",
    save: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Tabulate each programme's level and each region's share in each section.

    Levels need a fit with ``section_effects=False``. Maps that were centred in each section have none to
    compare, so those columns are left out, with a warning.

    Parameters
    ----------
    adata : AnnData
        Fitted with `mscapps.tl.fit`. Shares need `mscapps.tl.regions` too.
    condition : str, optional
        Column of ``adata.obs`` with each spot's condition. A section with several gets a row for each.
        Spots without one are left out, with a warning.
    subject : str, optional
        Column of ``adata.obs`` with the patient or animal that each spot came from.
    key : str
        The `key_added` of the fit.
    save : path-like, optional
        Also write the table to this CSV or TSV file, with names that a spreadsheet will not run.

    Returns
    -------
    pandas.DataFrame
        ``section``; ``subject`` and ``condition``, if given; ``n_spots``; ``maps``, the kind of fit;
        ``atom_0``, ...: the log2 of the share of the reads that the programme's top five genes have there,
        over their share in all fitted spots (with the Gaussian family, the difference of their mean values);
        and ``region_0``, ...: the region's share of the spots that have one. Names given with `rename` take
        the place of the numbers.
    """
    levels = measure_levels(adata, key, condition, subject)
    levels.warn_of_omissions()
    if not levels.withheld:
        explain_gene_lists(adata, key)
    if save is not None:
        write_table(levels.table, save)
    return levels.table


def checked_design(adata: AnnData, key: str, condition: str | None, subject: str | None) -> pd.DataFrame:
    """Return each spot's subject and condition, as far as their columns were named. This needs no fit."""
    if isinstance(condition, str) and condition == f"{key}_region":
        raise InputError(
            "The regions are derived from the same fit as the maps, so they are bound to differ in them.",
            Advice("set `condition` to a column that does not come from the fit"),
        )
    design = pd.DataFrame(index=pd.RangeIndex(adata.n_obs))
    if subject is not None:
        design["subject"] = checked_labels(adata, subject, (), argument="subject", compared=False)
    if condition is not None:
        design["condition"] = checked_labels(adata, condition, (), argument="condition")
    if subject is not None:
        lacking = design["subject"].isna() & design.drop(columns="subject").notna().all(axis=1)
        if lacking.any():
            raise InputError(
                f"obs[{subject!r}] names no subject for {counted(lacking.sum(), 'spot')}. Fill it in, "
                "or remove those spots."
            )
    return design


def measure_levels(adata: AnnData, key: str, condition: str | None, subject: str | None) -> Levels:
    """Average the programmes' levels and the regions' shares for each section, subject and condition."""
    maps = stored_atoms(adata, key).astype(np.float64)
    design = checked_design(adata, key, condition, subject)
    design.insert(0, "section", fitted_sections(adata, key).labels)
    by = [design[column] for column in design]
    groups = design.groupby(by, observed=True).size().rename("n_spots").reset_index()

    def means(values: pd.DataFrame) -> pd.DataFrame:
        return values.groupby(by, observed=True).mean().reset_index(drop=True)

    atoms, shares = pd.DataFrame(index=groups.index), pd.DataFrame(index=groups.index)
    kind, withheld = _kind_of_maps(adata, key, maps, design)
    top = None if withheld else top_values_of(adata, key)
    if top is not None:
        atoms = _observed_levels(adata, key, top, means)
    elif not withheld:
        unit = np.log(2) if is_log_scale(adata, key) else 1.0
        atoms = means(pd.DataFrame(against_average(adata, key) * leading_codes(adata, key) / unit))
    if not withheld:
        atoms.columns = [f"atom_{name}" for name in atom_labels(adata, key).names]
    if f"{key}_region" in adata.obs:
        regions = pd.Series(stored_regions(adata, key))
        shares = means(pd.get_dummies(regions, prefix="region", dtype=float).mask(regions.isna(), axis=0))

    notes = []
    if n_unlabelled := adata.n_obs - groups["n_spots"].sum():
        notes.append(f"Left out {counted(n_unlabelled, 'spot')} with no value in obs[{condition!r}].")
    if top is None and not withheld:
        if is_log_scale(adata, key) and not _own_design(adata, key).get("size_factors", True):
            notes.append(
                "The fit modelled no depth, so the levels also follow each section's sequencing depth."
            )
        if any(all_values(adata)):
            notes.append(
                "The values that were fitted are gone, so the levels follow the maps and may disagree with "
                f"the counts. Put those values back in X, or run {fit_call(key)} on them again."
            )
    labels = atom_labels(adata, key)
    if noise := [name for atom, name in enumerate(atoms) if labels.is_noise(atom)]:
        note(f"These levels are of programmes that were marked as noise: {listed(noise)}.")
    return Levels(groups, atoms, shares, kind, withheld, notes)


def _observed_levels(
    adata: AnnData, key: str, top: TopValues, means: Callable[[pd.DataFrame], pd.DataFrame]
) -> pd.DataFrame:
    """Compare the top genes' values with those expected, in the groups of spots that `means` averages."""
    is_log = is_log_scale(adata, key)
    observed = means(pd.DataFrame(top.values))
    expected = means(pd.DataFrame(_expected_values(adata, key, top, is_log)))
    if not is_log:
        return observed - expected
    # A group without a single read gets half of the lowest share that any group has.
    shares = (observed / expected).where(observed > 0)
    return np.log2(shares.fillna(shares.min() / 2).fillna(1))


def _expected_values(adata: AnnData, key: str, top: TopValues, is_log: bool) -> np.ndarray:
    """Return the spots × K values that depth and the fit's covariates alone would give the top genes."""
    expected = np.outer(top.depth if is_log else np.zeros(adata.n_obs), np.ones(top.values.shape[1]))
    names = _own_design(adata, key).get("covariates", ())
    columns = [column for name in names for column in covariate_columns(_covariate(adata, name))]
    if not columns:
        return expected
    design, read = np.column_stack(columns).astype(float), top.depth > 0
    weights = top.depth / top.depth.mean()
    for values, column in zip(top.values.T, expected.T, strict=True):
        if not is_log:
            column += LinearRegression().fit(design, values).predict(design) - values.mean()
        elif values.any():
            model = PoissonRegressor(alpha=1e-8, solver="newton-cholesky")
            factors = model.fit(design[read], values[read] / top.depth[read], weights[read]).predict(design)
            column *= factors / np.average(factors, weights=weights)
    return expected


def _covariate(adata: AnnData, name: str) -> pd.Series:
    """Return the column of a covariate that the fit was adjusted for."""
    if name not in adata.obs or adata.obs[name].isna().any():
        raise InputError(
            f"The levels are adjusted for obs[{name!r}], which is missing or has gaps. Put it back."
        )
    return adata.obs[name]


def _own_design(adata: AnnData, key: str) -> dict:
    """Return the record of these spots' depth and covariates: a projection's own, not its reference's."""
    record = fit_record(adata, key)
    return dict(record.get("projection", record["params"]))


def _kind_of_maps(
    adata: AnnData, key: str, maps: NDArray[np.float64], design: pd.DataFrame
) -> tuple[str, str]:
    """Return a name for the kind of fit, and the reason why its levels cannot be compared, or ""."""
    params = stored_params(adata, key)
    sections = design["section"]
    covariates = [str(name) for name in _own_design(adata, key).get("covariates", ())]
    adjusted = f", less effects of {listed(covariates)}" if covariates else ""
    for name in covariates:
        for noun in ("section", "condition"):
            if name in adata.obs and noun in design and _determines(adata.obs[name], design[noun]):
                return f"centred in each {noun}", (
                    f"The covariate {name!r} took the differences between {noun}s out of the maps, so no "
                    "programme levels are given. For those, fit without it."
                )

    recorded_as_centred = params.section_effects and params.fit_intercept
    # A concatenated object may keep the record of only one part, so the maps are checked too. A single
    # centred section proves nothing, since it may be the reference.
    offsets = pd.DataFrame(maps).groupby(sections, observed=True).mean().abs()
    looks_centred = (offsets <= _MAX_CENTRED_MEAN * maps.std(axis=0)).all(axis=1).sum() > 1
    if not recorded_as_centred and not looks_centred:
        return KEPT + adjusted, ""
    # Parts of a single section, such as the cores of a tissue array, were all centred together.
    if len(offsets) == 1 and len(design.dropna().drop_duplicates()) > 1:
        return CENTRED + adjusted, ""
    return CENTRED + adjusted, Message(
        "The maps are centred in each section, so no programme levels are given. For those, fit the "
        "sections together with `section_effects=False`."
    )


def _determines(covariate: pd.Series, labels: pd.Series) -> bool:
    """Tell whether a covariate is categorical, with each of its categories inside a single label."""
    if labels.nunique() < 2 or (pd.api.types.is_numeric_dtype(covariate) and covariate.nunique() > 2):
        return False
    return bool(labels.groupby(covariate.to_numpy()).nunique().max() == 1)
