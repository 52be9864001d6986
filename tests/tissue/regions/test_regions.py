"""The number of regions, and the confidence in them."""

from contextlib import nullcontext

import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import mscapps as msc


def recovery(adata):
    return adjusted_rand_score(adata.obs["true_region"], adata.obs["msc_region"])


@pytest.mark.parametrize(("count", "tried"), [(1, [1, 2, 3]), (2, [1, 2, 3, 4]), (6, None)])
def test_the_number_of_regions_is_found(count, tried):
    adata = msc.datasets.make_section(900, 200, n_regions=count, random_state=count)
    with pytest.warns(match="marked as noise") if count == 1 else nullcontext():
        msc.tl.fit(adata, 6, family="negative_binomial")
    msc.tl.regions(adata, tried)
    assert adata.uns["msc_region"]["n_regions"] == count
    assert recovery(adata) > 0.9


@pytest.mark.parametrize("count", [1, 2, 3, 7, 25])
def test_the_number_asked_for_is_given(fitted_section, count):
    msc.tl.regions(fitted_section, n_regions=count)
    sizes = fitted_section.obs["msc_region"].value_counts(sort=False)
    assert sizes.index.tolist() == [str(number) for number in range(count)]
    assert sizes.min() > 0
    assert sizes.is_monotonic_decreasing


def test_confidence_is_lower_where_regions_are_wrong():
    adata = msc.datasets.make_section(900, 100, n_regions=4, reads_per_spot=60, random_state=0)
    msc.tl.regions(msc.tl.fit(adata, 4) or adata, 4)
    truth, found, confidence = (
        adata.obs[name] for name in ("true_region", "msc_region", "msc_region_confidence")
    )
    right = found.astype(str).map(pd.crosstab(found.astype(str), truth).idxmax(axis=1)).astype(
        str
    ) == truth.astype(str)
    assert confidence.between(0, 1).all()
    assert confidence[right].mean() > confidence[~right].mean() + 0.05


def test_regions_need_a_fit_and_a_possible_number(section, fitted_section):
    with pytest.raises(KeyError, match=r"msc\.tl\.fit"):
        msc.tl.regions(section)
    with pytest.raises(ValueError, match="from 1 to 200"):
        msc.tl.regions(fitted_section, 0)


def test_spots_that_are_all_alike_are_one_region(fitted_section):
    fitted_section.obsm["msc_expression"][:] = 0
    assert msc.tl.regions(fitted_section, copy=True).uns["msc_region"]["n_regions"] == 1
    with pytest.raises(ValueError, match="fewer than 2 distinct groups"):
        msc.tl.regions(fitted_section, 2)
