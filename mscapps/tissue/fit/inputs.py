"""Prepare what the engine learns from, given an AnnData and the options of `tl.fit`."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from anndata import AnnData

from mscapps import engine
from mscapps.arguments import numeric
from mscapps.messages import Advice, InputError, Message, announce, counted, note, warn
from mscapps.storage.checkpoints import CheckpointFolder
from mscapps.tissue.fit.count_model import choose_count_model
from mscapps.tissue.fit.options import FitOptions
from mscapps.tissue.prepare.components import Components, principal_components
from mscapps.tissue.prepare.expression import aligned
from mscapps.tissue.prepare.genes import GeneChoice, choose_genes
from mscapps.tissue.prepare.signals import TissueSignals, tissue_signals
from mscapps.tissue.spots.neighbours import Spots

# Correlated noise needs a dense spots × spots factorisation.
_MAX_CORRELATED_SPOTS = 6000
# Data with at least twice this many spots × genes are learned from patches or pools of about this size.
_LEARNED_ENTRIES = 3 * 10**7
_COORDINATES = re.compile("spatial|coord|^xy$", re.IGNORECASE)
_X_COLUMN = re.compile(r"x|x_?(centroid|coord|pixel)|(center|centroid)_?x|array_row|imagerow", re.IGNORECASE)


@dataclass(frozen=True)
class Route:
    """What the programmes are learned from.

    That is pools of `pool` spots each, or patches that hold `patch_spots` spots in all, or else all spots.
    """

    pool: int = 1
    patch_spots: int = 0


@dataclass(frozen=True, eq=False)
class Inputs:
    """The `signals` of the chosen genes, and the settings with which to fit them.

    `expression` holds their principal components. `count_model_gains` are the held-out gains that decided the
    family, if the data chose it.
    """

    signals: TissueSignals
    gene_choice: GeneChoice
    expression: Components
    route: Route
    settings: engine.Settings
    count_model_gains: dict[str, float] | None


def prepare_inputs(
    adata: AnnData, spots: Spots, options: FitOptions, checkpoint: CheckpointFolder | None
) -> Inputs:
    """Take the values from `adata`, and choose the genes, the route and the count model."""
    settings = options.settings
    if settings.dict_init is not None:
        settings = replace(settings, dict_init=_initial_atoms(settings, adata.obs_names)[:, spots.order])
    if settings.correlation is not None and adata.n_obs > _MAX_CORRELATED_SPOTS:
        raise InputError(
            f"Correlated noise is limited to {_MAX_CORRELATED_SPOTS:,} spots, not {adata.n_obs:,}.",
            Advice("leave `correlation` out"),
        )
    signals = tissue_signals(
        adata,
        spots,
        layer=options.layer,
        use_raw=options.use_raw,
        counts=settings.family != "gaussian",
        size_factors=options.size_factors,
        covariates=options.covariates,
        section_effects=options.section_effects,
        intercept=settings.fit_intercept,
    )
    choice = choose_genes(adata, signals, options.mask_var, options.n_top_genes, options.preset == "paper")
    n_genes = int(choice.used.sum())
    if settings.n_components != "auto" and n_genes < settings.n_components:
        raise InputError(
            f"Only {counted(n_genes, 'gene')} can be fitted,",
            Message("too few for `n_components={k}`.", k=settings.n_components),
            Advice("lower `n_components`", "choose more genes with `mask_var`"),
        )
    route = choose_route(adata.n_obs, n_genes, signals.counts, options.pool)
    announce(_summary(signals, choice.used, route), settings.progress)

    signals = signals.of_genes(choice.used)
    gains = None
    if options.chooses_family:
        family, gains = choose_count_model(settings, signals, options.smooth, checkpoint)
        settings = replace(settings, family=family)
    return Inputs(signals, choice, principal_components(signals), route, settings, gains)


def explain_missing_coordinates(adata: AnnData, spots: Spots) -> None:
    """Say that the data are taken as dissociated cells, and warn if they look like a section all the same."""
    if spots.placed:
        return
    taken = "obsm['spatial'] is missing, so the data are taken as dissociated cells, with no neighbours."
    fields = [f"obsm[{name!r}]" for name in adata.obsm if _COORDINATES.search(str(name))]
    fields += [f"obs[{name!r}]" for name in adata.obs if _X_COLUMN.fullmatch(str(name))]
    if fields or "spatial" in adata.uns:
        found = fields[0] if fields else "uns['spatial']"
        advice = Advice(
            "store each spot's x and y in obsm['spatial']", "name another entry with `spatial_key`"
        )
        warn(taken, f"But {found} suggests a section.", advice)
    else:
        note(taken)


def choose_route(n_spots: int, n_genes: int, counts: bool, pool: int | None) -> Route:
    """Follow the user's `pool`. Without one, learn from all spots unless there are too many."""
    if pool is None:
        excess = n_spots * n_genes // _LEARNED_ENTRIES
        if counts and excess > 1:
            return Route(patch_spots=_LEARNED_ENTRIES // n_genes)
        pool = max(excess, 1)
    if pool > 1 and n_spots < 3 * pool:
        raise InputError(
            Message("`pool={pool}` leaves too few pools of the {n} spots. Lower it.", pool=pool, n=n_spots)
        )
    return Route(pool)


def _initial_atoms(settings: engine.Settings, spot_names: pd.Index) -> np.ndarray:
    """Check `dict_init`, and return it as atoms × spots in the order of ``obs``."""
    given = settings.dict_init
    if isinstance(given, pd.DataFrame):
        given = aligned(given.T, spot_names, "dict_init").T
    atoms = numeric(given, "dict_init")
    if atoms.shape != (wanted := (settings.n_components, len(spot_names))):
        raise InputError(f"dict_init has shape {atoms.shape}. Give atoms × spots, {wanted}.")
    return atoms


def _summary(signals: TissueSignals, used: np.ndarray, route: Route) -> str:
    """Describe in one sentence what is about to be fitted."""
    spots = signals.spots
    text = f"Fitting {used.sum():,} of {len(used):,} genes on {len(spots):,} spots"
    if spots.found and spots.sections.any():
        text += f" in {spots.sections.max() + 1} sections ({spots.found.origin})"
    if route.pool > 1:
        text += f", pooled by {route.pool} while programmes are learned"
    if route.patch_spots:
        text += ", learning programmes from patches of them"
    if n_empty := int(np.sum(signals.spots_per_gene == 0)):
        text += f", leaving out {counted(n_empty, 'all-zero gene')}"
    return text + "."
