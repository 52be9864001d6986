"""Store one of everything that users can store, for later releases to open.

Run ``python tests/stored/write_samples.py tests/stored/NAME`` when a format gets a new version. The folders
of earlier versions are never rewritten.
"""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np

import mscapps as msc


def write(folder):
    folder.mkdir()
    rng = np.random.default_rng(0)
    atoms = rng.standard_normal((3, 24))
    predictor = (rng.random((80, 3)) < 0.4) * rng.uniform(0.5, 1, (80, 3)) @ atoms
    X, counts = 3 * predictor + rng.standard_normal(predictor.shape), rng.poisson(np.exp(predictor))
    kept = {"X": X, "counts": counts, "atoms": atoms}

    settings = {"sparsity": 2, "random_state": 0}
    model = msc.MSC(3, correlation="ar1", **settings).fit(X, checkpoint=folder / "checkpoint")
    for later in sorted((folder / "checkpoint").glob("run-*"))[3:]:
        later.unlink()
    model.save(folder / "gaussian.msc")
    kept["gaussian"] = model.transform(X)
    model = msc.MSC(3, family="negative_binomial", fit_intercept=True, **settings).fit(counts)
    model.save(folder / "counts.msc")
    kept["counts_codes"] = model.transform(counts)

    kept["run"] = (100 + X.reshape(4, 4, 5, 24)).astype(np.float32)
    run, mask = (nib.Nifti1Image(values, np.eye(4)) for values in (kept["run"], np.ones((4, 4, 5))))
    nets = msc.BrainNetworks(3, mask=mask, smoothing_fwhm=None, **settings).fit(run)
    nets.save(folder / "networks.msc")
    kept["maps"], kept["courses"] = nets.components_, nets.transform(run)[0]

    kept["image"] = 100.0 * (np.hypot(*np.ogrid[-12:12, -12:12]) < 8) + rng.normal(0, 15, (24, 24))
    kept["clean"], denoiser = msc.tl.denoise(
        kept["image"], sigma=15, correlation=None, patch_size=5, n_components=16, return_model=True
    )
    denoiser.save(folder / "denoiser.msc")

    adata = msc.datasets.make_section(80, 30, n_regions=2, random_state=0)
    msc.tl.fit(adata, 2)
    msc.tl.regions(adata, 2)
    adata.write_h5ad(folder / "section.h5ad")
    np.savez_compressed(folder / "expected.npz", **kept)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
