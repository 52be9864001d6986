"""As a script, pin what the tests need to its floor. As a pytest plugin, choose the tests to run there."""

import tomllib
import zlib
from pathlib import Path
from typing import Any

# The tests with these words in their names always run, in whichever file they are.
ALWAYS = {
    "anndata, xarray and zarr": "lazily_read_store",
    "click, Jinja2, matplotlib and tqdm": "folder_holds_the_fit",
    "contourpy": "regions_come_back_from_both_formats",
    "dask and distributed": "spread_over_a_client",
    "h5py": "stored_matrices",
    "imagecodecs and Pillow": "16_bit_png",
    "joblib and threadpoolctl": "same_answer_on_any_threads",
    "nibabel": "cifti_comes_back",
    "nilearn": "surface_images",
    "nilearn and pandas": "fmriprep_confounds",
    "numba": "edits_in_other_files",
    "pooch": "downloaded_once",
    "psutil": "memory_is_measured_without",
    "pyarrow": "xenium",
    "scanpy": "scanpys",
    "scikit-image": "beat_non_local_means",
    "scikit-learn": "agree_with_scikit_learn",
    "statsmodels": "glm_estimates",
    "tifffile": "truncated_and_empty_files",
}
# Of the other tests, one in this many runs, chosen by name so that the choice is the same every time.
ONE_IN = 16


def pytest_collection_modifyitems(config: Any, items: list[Any]) -> None:
    for packages, words in ALWAYS.items():
        if not any(words in item.originalname for item in items):
            raise LookupError(f"No test is named *{words}*. Name another for {packages} in .ci/floors.py.")
    kept, dropped = [], []
    for item in items:
        always = any(words in item.originalname for words in ALWAYS.values())
        (kept if always or zlib.crc32(item.name.encode()) % ONE_IN == 0 else dropped).append(item)
    config.hook.pytest_deselected(items=dropped)
    items[:] = kept


if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    for group in (project["dependencies"], extras["dask"], extras["test"]):
        for requirement in group:
            if ">=" in requirement:
                print(requirement.replace(">=", "==", 1))
