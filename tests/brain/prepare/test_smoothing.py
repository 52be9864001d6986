import nibabel as nib
import numpy as np
import pytest
from nilearn.image import smooth_img

from mscapps.brain.prepare.smoothing import smoothed_series


@pytest.mark.parametrize("fwhm", [None, 5, 40, [6, None, 3]])
@pytest.mark.parametrize("shape", [(7, 9, 5), (6, 1, 4)])
def test_smoothing_is_nilearns(fwhm, shape):
    rng = np.random.default_rng(0)
    values, mask = rng.standard_normal((*shape, 3)), rng.random(shape) < 0.6
    affine = np.array([[0, 2, 0.3, 0], [-3, 0, 0, 0], [0, 0.2, 4, 0], [0, 0, 0, 1]])
    expected = smooth_img(nib.Nifti1Image(values, affine), fwhm).get_fdata()[mask].T
    np.testing.assert_allclose(smoothed_series(values, affine, fwhm, mask), expected, atol=1e-5)
