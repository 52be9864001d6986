"""A fault of the program is not blamed on the file, and a bad file is not blamed on the program."""

import numpy as np
import pytest

from mscapps.io import read_spatial
from mscapps.messages import InputError
from mscapps.tissue.read import histology, tenx_matrix


@pytest.mark.parametrize(("module", "step"), [(tenx_matrix, "new_anndata"), (histology, "_as_rgb")])
def test_a_fault_after_parsing_is_not_reported_as_damage(section, tmp_path, monkeypatch, module, step):
    def fail(*_):
        raise KeyError("a fault")

    monkeypatch.setattr(module, step, fail)
    with pytest.raises(KeyError, match="a fault"):
        read_spatial(section.write_visium(tmp_path))


def test_text_in_place_of_slide_coordinates_is_refused(section, tmp_path):
    adata = section.anndata(obsm={"spatial": section.xy % 2, "global": np.full((12, 2), "a", object)})
    adata.obs["fov"] = np.repeat([1, 2], 6)
    adata.write_h5ad(tmp_path / "fields.h5ad")
    with pytest.raises(InputError, match=r"obsm\['global'\].*not numeric"):
        read_spatial(tmp_path / "fields.h5ad", library_key=None)
