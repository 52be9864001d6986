import anndata as ad
import pandas as pd
import pytest


def test_labels_come_from_a_column_and_from_the_files_that_the_command_writes(shell, section, tmp_path):
    section.obs["drawn"] = section.obs["true_region"].where([spot % 5 == 0 for spot in range(150)])
    section.write_h5ad("section.h5ad")
    words = "tissue section.h5ad -k 3 --family poisson --overwrite --labels"
    shell.run(f"{words} drawn")
    first = pd.read_table(shell.out / "spots.tsv")["region"]
    assert (first == section.obs["true_region"].to_numpy()).mean() > 0.9
    assert pd.read_table(shell.out / "regions.tsv")["markers"].str.startswith("gene_").all()
    (shell.out / "regions").rename(tmp_path / "drawn")
    record = shell.run(f"{words} drawn/simulated_1.csv --labels simulated_1=drawn/simulated_1.geojson")
    assert list(ad.read_h5ad(shell.out / "tissue.h5ad").obs["drawn_labels"]) == list(first)
    assert len(record["inputs"]) == 3


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--labels nothing", "no file, nor a single column"),
        ("--labels ~no_such_user/a.csv", "no file, nor a single column"),
        ("--labels true_region --n-regions 2", "has 3 labels"),
        ("--labels a.csv --labels b.csv", "disagree on 1 spot."),
        ("--discover", "--labels"),
        ("--level 40", "not among"),
    ],
)
def test_bad_labels_are_refused_before_the_fit(shell, section, tmp_path, words, message):
    for name in "ab":
        (tmp_path / f"{name}.csv").write_text(f"Barcode,x\nspot_0,{name}\nspot_1,c\n")
    assert message in shell.refuse(f"tissue section.h5ad {words}")


def test_labels_of_an_unnamed_section_get_the_remedy_of_the_command(shell, section, tmp_path):
    section.write_h5ad("other.h5ad")
    (tmp_path / "a.geojson").write_text('{"type": "FeatureCollection", "features": []}')
    line = shell.refuse("tissue section.h5ad other.h5ad --library-id a --library-id b --labels a.geojson")
    assert line.endswith("Write --labels SECTION=FILE.")
    assert "library" not in line
