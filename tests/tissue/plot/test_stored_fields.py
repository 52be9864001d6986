import numpy as np
import pandas as pd
import pytest

import mscapps as msc
from mscapps.tissue.spots.sections import find_sections, section_codes, spot_coordinates


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda a: a.uns.pop("msc"), "No fit"),
        (lambda a: a.uns["msc"].update(format_version=2), "Upgrade"),
        (lambda a: a.obs.pop("msc_region"), r"Run msc\.tl\.regions"),
        (lambda a: a.varm.pop("msc_scores"), "msc_scores"),
        (lambda a: a.obsm["X_msc"].fill(np.nan), "NaN"),
        (lambda a: a.obsm.pop("spatial"), "spatial_key"),
        (lambda a: a.obsm["spatial"][3].fill(np.nan), "1 of 144 spots, such as 'spot3'"),
        (lambda a: a.obsm.update(spatial=np.full((144, 2), "left")), "not numeric"),
        (lambda a: a.obsm.update(spatial=np.zeros((144, 4))), "x and y"),
    ],
)
def test_a_missing_or_spoilt_field_is_named(tissue, spoil, message):
    adata = tissue()
    spoil(adata)
    with pytest.raises((KeyError, ValueError), match=message):
        msc.pl.atlas(adata)


def test_nullable_coordinates(tissue):
    adata = tissue()
    frame = pd.DataFrame(adata.obsm["spatial"], index=adata.obs_names).astype("Int64")
    frame.iloc[0, 0] = pd.NA
    adata.obsm["spatial"] = frame
    with pytest.raises(ValueError, match="NaN or infinite for 1 "):
        spot_coordinates(adata, "spatial")
    assert spot_coordinates(adata[1:], "spatial")[0].tolist() == [30, 20]


def test_the_column_naming_the_libraries_beats_a_conventional_one(tissue):
    adata = tissue(sections=("b", "a"))
    adata.obs = adata.obs.rename(columns={"slide": "origin"}).assign(batch=np.arange(288) % 3)
    assert find_sections(adata, None).column == "origin"
    codes, names = section_codes(adata, "origin")
    assert names == ["b", "a"] and codes.tolist() == [0] * 144 + [1] * 144
    del adata.uns["spatial"]
    assert find_sections(adata[:144], None).column == "batch"


def test_clusters_and_spot_names_are_not_sections(tissue):
    adata = tissue()
    adata.obs["sample"] = adata.obs_names
    assert section_codes(adata, None)[1] == ["a"]
    adata.uns["spatial"] = {"0": {}, "1": {}, "is_single": False}
    assert find_sections(adata, None).column is None


def test_a_given_library_key_is_checked(tissue):
    adata = tissue(sections=("a", "b"))
    with pytest.raises(KeyError, match="no column 'donor'"):
        find_sections(adata, "donor", "spatial")
    adata.obs.loc["spot0", "slide"] = np.nan
    with pytest.raises(ValueError, match="no section for 1 of 288"):
        find_sections(adata, "slide", "spatial")
