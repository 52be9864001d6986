from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
from scipy import signal

import mscapps as msc
from mscapps.brain.fit.options import check_options
from mscapps.brain.prepare.overview import overview
from mscapps.brain.prepare.survey import survey_study
from mscapps.brain.read.opening import gather_runs

SHAPE = (10, 10, 6)
AFFINE = np.array([[4.0, 0, 0, -20], [0, 4, 0, -30], [0, 0, 4, 0], [0, 0, 0, 1]])


class Toy:
    """Three overlapping networks in a box of 256 voxels."""

    affine = AFFINE
    mask = np.zeros(SHAPE, bool)
    mask[1:9, 1:9, 1:5] = True
    mask_img = nib.Nifti1Image(mask.astype(np.uint8), AFFINE)
    maps = np.zeros((3, 256))
    maps[0, :110], maps[1, 80:180], maps[2, 160:240] = 1.5, 1.2, 1.0

    def run(self, n_volumes=80, seed=0, rho=0.3, maps=None):
        rng = np.random.default_rng(seed)
        courses = rng.standard_normal((n_volumes, 3))
        drive = rng.standard_normal((n_volumes + 50, 256))
        noise = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], drive, axis=0)[50:]
        series = (100 + courses @ (self.maps if maps is None else maps) + noise).astype(np.float32)
        data = np.zeros((*SHAPE, n_volumes), np.float32)
        data[self.mask] = series.T
        return SimpleNamespace(courses=courses, series=series, data=data, img=self.image(data))

    def image(self, data, affine=AFFINE, step=2.0, unit="sec", kind=nib.Nifti1Image):
        image = kind(data, affine)
        if data.ndim > 3:
            image.header.set_xyzt_units("mm", unit)
            image.header["pixdim"][4] = step
        return image

    def nets(self, n_components=3, **options):
        usual = {"mask": self.mask_img, "smoothing_fwhm": None, "random_state": 0, "n_jobs": 1}
        # The true d, since choosing it takes three fits.
        usual["sparsity"] = 2 if n_components == 3 else "bic"
        return msc.tl.BrainNetworks(n_components, progress=False, **usual | options)

    def correlations(self, rows, others):
        return np.corrcoef(rows, others)[: len(rows), len(rows) :]

    def recovery(self, components):
        """The correlation of the worst-found true map with its best match."""
        return self.correlations(self.maps, components).max(axis=1).min()


@pytest.fixture(scope="session")
def toy():
    return Toy()


@pytest.fixture(scope="session")
def run(toy):
    return toy.run()


@pytest.fixture(scope="session")
def nets(toy, run):
    return toy.nets().fit(run.img)


@pytest.fixture(scope="session")
def surveyed(toy):
    """The study that a fit would start from."""

    def survey(imgs, **arguments):
        options = check_options(toy.nets(**arguments)).runs
        runs = gather_runs(imgs, None, None)
        return survey_study((overview(run.read(), options.cleaning) for run in runs), options)

    return survey


@pytest.fixture(scope="session")
def phantom():
    return msc.datasets.make_brain(150, resolution=10, random_state=0)


@pytest.fixture(scope="session")
def phantom_nets(toy, phantom):
    return toy.nets(8, mask=phantom.mask_img, standardize=False).fit(phantom.imgs)
