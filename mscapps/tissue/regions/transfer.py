"""Carry a reference's regions over to projected sections."""

from dataclasses import replace

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from threadpoolctl import threadpool_limits

from mscapps.storage.anndata_record import stored_params
from mscapps.tissue.prepare.components import Components
from mscapps.tissue.regions.fields import RegionRecord, Regions, stored_scores
from mscapps.tissue.regions.guided import multiscale_features, propagate_labels
from mscapps.tissue.regions.neighbourhoods import STATES, Tissue
from mscapps.tissue.results.fields import stored_atoms, stored_regions
from mscapps.tissue.spots.neighbours import Spots


def transfer_regions(
    reference: AnnData, key: str, spots: Spots, maps: np.ndarray, components: Components, progress: bool
) -> Regions | None:
    """Label the new `spots` by treating the reference's regions as known labels. Return None without any."""
    if f"{key}_region" not in reference.obs or (known := stored_regions(reference, key)).isna().all():
        return None
    # Without the reference's axes, only the maps mean the same in both.
    on_maps = components.axes is None
    theirs = stored_atoms(reference, key) if on_maps else stored_scores(reference, key)
    ours = maps if on_maps else components.scores
    params = stored_params(reference, key)
    order, graph = np.arange(reference.n_obs), sparse.csr_array((reference.n_obs, reference.n_obs))
    sections = np.zeros(reference.n_obs, int)
    if has_coordinates := params.spatial_key in reference.obsm and reference.n_obs > 1:
        dropped = isinstance(params.library_key, str) and params.library_key not in reference.obs
        their_spots = Spots.of(reference, params.spatial_key, None if dropped else params.library_key)
        order, graph, sections = their_spots.order, their_spots.graph, their_spots.sections
    present = known.remove_unused_categories()[order]
    codes = np.concatenate([present.codes, np.full(len(ours), -1)])
    sections = np.concatenate([sections, sections.max() + 1 + spots.sections])
    with threadpool_limits(1):
        joint = sparse.csr_array(sparse.block_diag([graph, spots.graph]))
        tissue = Tissue.of(np.vstack([theirs[order], ours]), joint)
        # Neighbourhoods can be compared only if the reference has coordinates too.
        tissue = tissue if has_coordinates else replace(tissue, rounds=0)
        features = multiscale_features(tissue, tissue.composition(np.random.default_rng(0)))
        labels, confidence, *_ = propagate_labels(tissue, features, codes, codes >= 0, sections, progress)
    new = slice(reference.n_obs, None)
    named = pd.Categorical.from_codes(labels[new], present.categories).set_categories(known.categories)
    record = RegionRecord("classified", chosen=False, rounds=tissue.rounds, n_states=STATES, on_maps=on_maps)
    return Regions(named, confidence[new], record)
