import anndata as ad
import numpy as np
import pandas as pd
import pytest
from PIL import Image

import mscapps as msc
from mscapps.cli.tissue import analysis as tissue_analysis

# For tests of something other than what the fit chooses.
QUICK = "-k 3 --family poisson --sparsity 1 --n-regions 2"


def test_the_folder_holds_the_fit_of_the_library(shell, section):
    shell.drawn = "all"
    shell.run("tissue section.h5ad -k 3 --n-regions 3 --annotation true_region")
    msc.tl.fit(section, 3, progress=False)
    saved, spots = ad.read_h5ad(shell.out / "tissue.h5ad"), pd.read_table(shell.out / "spots.tsv")
    np.testing.assert_allclose(saved.obsm["X_msc"], section.obsm["X_msc"], atol=1e-4)
    np.testing.assert_allclose(spots.filter(like="atom_"), saved.obsm["X_msc"], atol=1e-5)
    assert list(spots["spot"]) == list(section.obs_names)
    assert list(spots["region"].astype(str)) == list(saved.obs["msc_region"])
    assert pd.read_table(shell.out / "annotation.tsv")["overlap"].min() > 0.8
    assert pd.read_table(shell.out / "genes.tsv")["gene"][0] in shell.report
    for name in ("atoms", "atlas", "programmes", "bic"):
        assert (shell.out / f"figures/{name}.pdf").read_bytes().startswith(b"%PDF")
        with Image.open(shell.out / f"figures/{name}.png") as image:
            assert np.asarray(image).std() > 10
    msc.tl.project(section, saved, key="msc")
    assert np.mean(section.obs["msc_region"].astype(str) == saved.obs["msc_region"].astype(str)) > 0.9


def test_count_tables_of_two_sections(shell, section):
    for name, rows in (("a", slice(0, 150, 2)), ("b", slice(1, 150, 2))):
        part = section[rows]
        part.to_df().astype(int).to_csv(f"{name}.csv")
        pd.DataFrame(part.obsm["spatial"], part.obs_names, ["x", "y"]).to_csv(f"{name}_xy.csv")
    words = f"tissue a.csv b.csv {QUICK} --genes-in columns --coordinates a_xy.csv"
    assert "Repeat it for each section" in shell.refuse(words)
    shell.run(f"{words} --coordinates b_xy.csv --library-id front --library-id back")
    assert pd.read_table(shell.out / "spots.tsv")["section"].value_counts().to_dict() == {
        "front": 75,
        "back": 75,
    }
    assert "from 2 sections" in shell.report


@pytest.mark.parametrize(("place", "advice"), [("raw", "--use-raw"), ("layer", "--layer counts")])
def test_the_advice_on_normalised_values_can_be_typed(shell, section, place, advice):
    if place == "raw":
        section.raw = section.copy()
    else:
        section.layers["counts"] = section.X.copy()
    section.X = section.X.log1p()
    section.uns["log1p"] = {}
    section.write_h5ad("logged.h5ad")
    assert advice in shell.refuse("tissue logged.h5ad -k 3")
    assert shell.run(f"tissue logged.h5ad {QUICK} {advice}")["summary"]["converged"]


def test_options_reach_the_fit_and_warnings_the_report(shell, section):
    words = "-k 4 --family poisson --sparsity 3 --signed --diffusion 0 --n-top-genes 40 --max-iter 1"
    record = shell.run(f"tissue section.h5ad {words} --n-regions 2")
    expected = {"family": "poisson", "sparsity": 3, "positive_code": False, "diffusion": 0}
    assert expected.items() <= record["summary"]["params"].items()
    assert ad.read_h5ad(shell.out / "tissue.h5ad").var["msc_used"].sum() == 40
    (warning,) = (text for text in record["warnings"] if "converge" in text)
    assert "--max-iter" in warning
    assert f"Warning: {warning}" in shell.result.output
    assert warning in shell.report


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--annotation absent", "no column 'absent'"),
        ("--gene-symbols absent", "absent"),
        ("--ignore layer_0", "--annotation"),
        ("--n-regions 151", "Lower --n-regions"),
        ("--use-raw", "no .raw"),
    ],
)
def test_what_is_needed_after_the_fit_is_checked_before_it(shell, section, monkeypatch, words, message):
    monkeypatch.setattr(
        "mscapps.engine.fitting.learn", lambda *args, **kwargs: pytest.fail("The fit was started.")
    )
    assert message in shell.refuse(f"tissue section.h5ad {words}")


def test_a_run_that_fails_after_the_fit_resumes_from_its_checkpoint(shell, section, monkeypatch):
    words = "tissue section.h5ad -k 3 --pool 2 --n-regions 2"
    assert "Choose another --out" in shell.refuse(f"{words} --checkpoint out/progress")
    shell.run(words)
    expected = (shell.out / "spots.tsv").read_text()
    assert "pools of about 2" in shell.report
    with monkeypatch.context() as patch:
        patch.setattr(tissue_analysis, "tissue_page", None)
        assert shell.invoke(f"{words} --checkpoint progress --overwrite").exit_code == 1
    assert "progress" in shell.refuse(f"{words} --checkpoint progress --overwrite --signed")
    shell.run(f"{words} --checkpoint progress --overwrite")
    assert (shell.out / "spots.tsv").read_text() == expected


def test_the_number_of_atoms_is_chosen_and_their_stability_shown(shell, section):
    shell.drawn = ["selection", "stability"]
    record = shell.run(
        "tissue section.h5ad -k auto --max-components 4 --family poisson --stability --n-regions 1"
    )
    fit = ad.read_h5ad(shell.out / "tissue.h5ad").uns["msc"]
    assert record["summary"]["n_components"] == len(fit["stability"])
    assert pd.read_table(shell.out / "selection.tsv")["n_components"].max() == 4
    np.testing.assert_allclose(pd.read_table(shell.out / "atoms.tsv")["stability"], fit["stability"])
    assert {"figures/selection.png", "figures/stability.pdf"} <= set(record["files"])
    assert f"{fit['stable'].sum()} of {len(fit['stable'])} atoms were stable" in shell.report
    assert "likelihood of held-out genes" in shell.report


def test_names_stay_text(shell, section):
    section.var_names = [f"=<b>${number}" for number in range(section.n_vars)]
    section.obs["label"] = section.obs["true_region"].cat.rename_categories(lambda name: f"@<i>{name}")
    section.write_h5ad("odd.h5ad")
    shell.run(f"tissue odd.h5ad {QUICK} --annotation label --library-id <u>")
    for tag in "biu":
        assert f"<{tag}>" not in shell.report
        assert f"&lt;{tag}&gt;" in shell.report
    assert pd.read_table(shell.out / "genes.tsv")["gene"].str.startswith("'=").all()


def test_a_real_section(shell, data_dir):
    words = "tissue --annotation label --n-regions 4 -k 6"
    shell.run(words, data_dir / "tissue/h5ad/starmap_BZ5.h5ad")
    assert pd.read_table(shell.out / "annotation.tsv")["overlap"].mean() > 0.6


def test_the_advice_on_sections_can_be_typed(shell, section):
    left = section.obsm["spatial"][:, 0] < 600
    section.obs["piece"] = np.where(left, "left", "right")
    section.obs["sample"] = pd.Categorical([None] * 10 + ["p", "q"] * 70)
    section.write_h5ad("gaps.h5ad")
    assert "set --library-key to another column, or pass --one-section" in shell.refuse("tissue gaps.h5ad")
    words = f"tissue gaps.h5ad {QUICK} --overwrite"
    assert shell.run(f"{words} --library-key piece")["summary"]["params"]["library_key"] == "piece"
    assert set(pd.read_table(shell.out / "spots.tsv")["section"]) == {"left", "right"}
    assert not shell.run(f"{words} --one-section")["warnings"]
    assert "from 1 section" in shell.report


def test_coordinates_under_another_key_and_notes_in_the_record(shell, section):
    section.obsm["xy"] = section.obsm.pop("spatial")
    section.obs["in_tissue"] = (np.arange(150) >= 5).astype(int)
    section.write_h5ad("xy.h5ad")
    assert "--spatial-key" in shell.refuse("tissue xy.h5ad")
    (said,) = shell.run(f"tissue xy.h5ad {QUICK} --spatial-key xy")["summary"]["notes"]
    assert "5 of 150" in said and said in shell.result.output
    np.testing.assert_allclose(pd.read_table(shell.out / "spots.tsv")[["x", "y"]], section.obsm["xy"][5:])


def test_what_cannot_be_written_does_not_cost_the_fit(shell, section, monkeypatch):
    section.obs["mixed"], section.uns["odd"] = [1, "a", None] * 50, {"function": print}
    monkeypatch.setattr(tissue_analysis, "_read", lambda asked: section)
    (warning,) = shell.run(f"tissue section.h5ad {QUICK}")["warnings"]
    assert "obs['mixed'], uns['odd']" in warning
    assert len(msc.tl.rank_genes(ad.read_h5ad(shell.out / "tissue.h5ad")))


def test_a_fit_is_saved_elsewhere_when_its_folder_cannot_take_it(shell, section, monkeypatch):
    def disk_full(*args):
        raise OSError("No space left on device")

    monkeypatch.setattr(tissue_analysis, "write_h5ad", disk_full)
    result = shell.invoke(f"tissue section.h5ad {QUICK} --quiet")
    saved, error = result.output.splitlines()
    assert "No space left" in error and not shell.out.exists()
    assert "msc_region" in ad.read_h5ad(saved.partition("saved as ")[2]).obs


def test_conditions_and_gene_sets_reach_the_folder(shell):
    adata = msc.datasets.make_section(60, 60, n_regions=2, n_sections=6, reads_per_spot=2000, random_state=0)
    raised = np.arange(60) >= 45
    for number, name in enumerate("fedcba"):
        part = adata[adata.obs["library_id"] == f"simulated_{number + 1}"]
        counts = part.X.toarray() * np.where(raised & (number >= 3), 10, 1)
        ad.AnnData(counts, part.obs[[]], part.var, obsm=dict(part.obsm)).write_h5ad(f"{name}.h5ad")
    (shell.folder / "sets.gmt").write_text("\t".join(["<b>raised", "", *adata.var_names[raised]]))
    (shell.folder / "other.gmt").write_text("other\t\tCD3E\tCD3D\tCD2")
    words = "tissue " + " ".join(f"{name}.h5ad" for name in "fedcba") + " -k 2 --sparsity 1 --n-regions 2"
    labels = " --condition well" * 3 + " --condition ill" * 3
    assert "once for each" in shell.refuse(f"{words}{labels} --condition ill")
    assert "no column 'stage'" in shell.refuse(f"{words} --condition stage")
    assert "Only 0 of the 3 genes" in shell.refuse(f"{words} --gene-sets other.gmt")

    shell.run(f"{words}{labels} --keep-section-differences --gene-sets sets.gmt")
    best = pd.read_table(shell.out / "gene_sets.tsv").sort_values("p_value").iloc[0]
    tests = pd.read_table(shell.out / "conditions.tsv", index_col="feature").loc[f"atom_{best['atom']}"]
    assert abs(tests["difference"]) > 2 and tests["p_value"] < 0.05 and tests["reference"] == "well"
    sections = pd.read_table(shell.out / "sections.tsv", index_col="section")
    assert (sections["condition"]["f"], sections["condition"]["a"]) == ("well", "ill")
    assert "<b>raised" not in shell.report
    for citation in ("Fisher RA", "Welch BL", "Mickey MR", "Benjamini Y"):
        assert citation in shell.report

    record = shell.run(f"{words}{labels} --overwrite")
    assert any("pass --keep-section-differences" in warning for warning in record["warnings"])
    assert not pd.read_table(shell.out / "conditions.tsv")["feature"].str.startswith("atom").any()
    assert "centred in each section" in shell.report


def test_a_reference_adds_cell_types_to_the_results(shell):
    spots, cells = msc.datasets.make_cell_types(150, n_types=3, n_genes=60, random_state=0)
    cells.obs["kind"] = cells.obs.pop("cell_type").cat.rename_categories({"type_0": "L2/3"})
    with ad.settings.override(allow_write_nullable_strings=True):
        spots.write_h5ad("spots.h5ad")
        cells.write_h5ad("cells.h5ad")
    words = f"tissue spots.h5ad {QUICK} --reference cells.h5ad"
    assert "Set --cell-type-key to one of ['kind']" in shell.refuse(words)
    assert "Set --use-rep" in shell.refuse(f"{words} --use-rep X_harmony")
    shell.run(f"{words} --cell-type-key kind --use-rep truth")
    msc.tl.deconvolve(spots, cells, cell_type_key="kind")
    table, saved = (
        pd.read_table(shell.out / "cell_types.tsv", index_col="spot"),
        ad.read_h5ad(shell.out / "tissue.h5ad"),
    )
    np.testing.assert_allclose(table[["L2/3", "type_1", "type_2"]], spots.obsm["msc_cell_types"], atol=1e-4)
    np.testing.assert_allclose(saved.obsm["msc_cell_types"]["L2|3"], table["L2/3"], atol=1e-4)
    assert "a reference of 180 labelled cells" in shell.report
    assert pd.read_table(shell.out / "region_genes.tsv")["region"].nunique() == 2
