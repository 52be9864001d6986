"""Which spots form a section, from the names of columns and from the positions."""

import anndata
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import mscapps as msc
from mscapps.tissue.spots.neighbours import Spots
from mscapps.tissue.spots.sections import find_sections

N = 400
ROW, COLUMN = np.divmod(np.arange(N), 20)
GRID = 100.0 * np.column_stack([COLUMN + ROW % 2 / 2, ROW * 0.866])


def placed(xy, **columns):
    obs = pd.DataFrame(columns, index=[f"spot{i}" for i in range(len(xy))])
    return anndata.AnnData(np.ones((len(xy), 2)), obs, obsm={"spatial": xy})


def layers(kind, count):
    rng = np.random.default_rng(0)
    one = {
        "the same": lambda i: GRID,
        "shifted": lambda i: GRID + rng.uniform(-300, 300, 2),
        "cells": lambda i: GRID + rng.uniform(-30, 30, GRID.shape) + rng.uniform(0, 100, 2),
        "random": lambda i: rng.uniform(0, 2000, GRID.shape),
        "apart": lambda i: GRID + np.array([3000 * i, 0]),
    }[kind]
    return np.vstack([one(i) for i in range(count)]), np.repeat(np.arange(count), N)


def assert_sections(adata, expected):
    assert adjusted_rand_score(find_sections(adata, None).codes, expected) == 1


@pytest.mark.parametrize("kind", ["the same", "shifted", "cells", "random", "apart"])
@pytest.mark.parametrize("column", ["orig.ident", "Sample Name", "brain_section_label", "region"])
def test_other_packages_names_for_a_section(kind, column):
    xy, truth = layers(kind, 3)
    adata = placed(xy, **{column: truth.astype(str)})
    adata.uns["spatialdata_attrs"] = {"region_key": "region"}
    assert_sections(adata, truth)


@pytest.mark.parametrize("kind", ["the same", "shifted", "cells"])
def test_layers_are_told_apart_by_a_column_of_any_name(kind):
    xy, truth = layers(kind, 2)
    rng = np.random.default_rng(0)
    assert_sections(placed(xy, cluster=rng.integers(4, size=2 * N), piece=truth), truth)


@pytest.mark.parametrize("kind", ["the same", "random", "apart"])
def test_the_finest_of_several_columns_counts(kind):
    xy, truth = layers(kind, 4)
    assert find_sections(placed(xy, slide=truth // 2, sample=truth), None).column == "sample"
    assert_sections(placed(xy, section=truth % 2, sample=truth // 2), truth)


def test_what_one_section_carries_does_not_divide_it():
    rng = np.random.default_rng(0)
    columns = {
        "array_row": ROW,
        "array_col": 2 * COLUMN + ROW % 2,
        "fov": ROW // 5 * 4 + COLUMN // 5,
        "orig.ident": ROW // 10,
        "donor": rng.integers(3, size=N),
        "cell_type": rng.choice(list("abc"), N),
    }
    for xy in (GRID, layers("cells", 1)[0]):
        spots = Spots.of(placed(xy, **columns), "spatial", None)
        spots.warn_of_guesses()
        assert not spots.sections.any()


def test_anatomy_called_section_is_questioned_and_can_be_overruled(section, tmp_path):
    section.obs["section"] = np.where(section.obsm["spatial"][:, 0] > 700, "cortex", "medulla")
    section.write_h5ad(path := tmp_path / "a.h5ad")
    with pytest.warns(UserWarning, match=r"obs\['section'\].*library_key=False"):
        assert list(msc.io.read_spatial(path).uns["spatial"]) == ["cortex", "medulla"]
    assert not find_sections(msc.io.read_spatial(path, library_key=False), None).codes.any()
    assert find_sections(section, "section").cautions == ()
    msc.tl.fit(section, 3, library_key=False)
    section.write_h5ad(path)
    saved = anndata.read_h5ad(path)
    assert not Spots.of(saved, "spatial", saved.uns["msc"]["params"]["library_key"]).sections.any()


@pytest.mark.parametrize("kind", ["the same", "shifted"])
def test_layers_without_a_column(kind):
    xy, truth = layers(kind, 2)
    adata = placed(xy)
    with pytest.warns(UserWarning, match="on top of each other.*treated as neighbours.*library_key"):
        Spots.of(adata, "spatial", None).warn_of_guesses()
    Spots.of(adata, "spatial", False).warn_of_guesses()
    adata.obs_names = [f"spot{i % N}-1_{layer}" for i, layer in enumerate(truth)]
    with pytest.warns(UserWarning, match="told apart by the spots' names.*library_key"):
        Spots.of(adata, "spatial", None).warn_of_guesses()
    assert_sections(adata, truth)


def test_sections_that_no_one_column_names_are_stored_with_the_fit():
    adata = msc.datasets.make_section(60, 40, n_regions=2, n_sections=4, random_state=0)
    truth = adata.obs.pop("library_id").cat.codes
    adata.obs["sample"], adata.obs["slice"] = truth // 2, truth % 2
    for library_key in (None, "msc_section"):
        msc.tl.fit(adata, 2, library_key=library_key)
        assert adjusted_rand_score(adata.obs[adata.uns["msc"]["params"]["library_key"]], truth) == 1


def test_fields_of_view_with_local_coordinates(tmp_path):
    fov = ROW // 10 * 2 + COLUMN // 10
    adata = placed(GRID - 1000 * np.column_stack([fov % 2, fov // 2 * 0.866]), fov=fov.astype(str))
    adata.obsm["spatial_fov"] = GRID
    adata.write_h5ad(path := tmp_path / "a.h5ad")
    whole = msc.io.read_spatial(path)
    np.testing.assert_array_equal(whole.obsm["spatial"], GRID)
    assert list(whole.uns["spatial"]) == ["a"]
    with pytest.warns(UserWarning, match="fields of view.*spatial_key"):
        assert list(msc.io.read_spatial(path, spatial_key="spatial").obs["library_id"]) == list(
            fov.astype(str)
        )
    assert not find_sections(adata, None, "spatial_fov").codes.any()


def test_pieces_on_one_capture_area_share_its_image(tmp_path):
    xy, truth = layers("apart", 2)
    adata = placed(xy, sample=truth)
    adata.uns["spatial"] = {"area": {"images": {"hires": np.ones((4, 4, 3))}}}
    adata.write_h5ad(tmp_path / "a.h5ad")
    entries = msc.io.read_spatial(tmp_path / "a.h5ad").uns["spatial"]
    assert [entry["images"]["hires"].shape for entry in entries.values()] == [(4, 4, 3)] * 2
