import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn import datasets

from mscapps.brain.plot.standard_surfaces import fsaverage5_vertices


@pytest.mark.parametrize("side", ["left", "right"])
def test_fs_lr_lands_on_the_same_anatomy(data_dir, side):
    """Cortical thickness, in two templates that were made from different people."""
    image = nib.load(data_dir / "brain/formats/cifti/Conte69.MyelinAndCorrThickness.32k_fs_LR.dtseries.nii")
    axis, thickness = image.header.get_axis(1), np.full(32492, np.nan)
    inside = axis.name == f"CIFTI_STRUCTURE_CORTEX_{side.upper()}"
    thickness[axis.vertex[inside]] = image.get_fdata()[1, inside]
    theirs = datasets.load_fsaverage_data(data_type="thickness").data.parts[side]
    placed = thickness[fsaverage5_vertices(side, 32492)]
    assert pd.Series(placed).corr(pd.Series(theirs).where(theirs > 1), "spearman") > 0.6
