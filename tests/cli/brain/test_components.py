from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import mscapps as msc
from tests.cli.brain.test_command import BRAIN, MAPS, MASK, series, write_volume


@pytest.fixture
def fit(shell):
    write_volume("bold.nii.gz", series())
    write_volume("mask.nii", np.ones((1, 256)))
    return f"{BRAIN} bold.nii.gz --mask mask.nii --t-r 2 --no-subject-maps"


def test_an_edited_table_overrules_the_verdicts_and_cleans_the_run(shell, fit):
    shell.run(fit)
    table = pd.read_csv("out/artefacts.tsv", sep="\t")
    assert table["reason"].tolist() == ["no sign of an artefact"] * 2
    table.assign(artefact=["no", "TRUE"], name=["'=Visual", ""]).round(2).to_csv("edited.csv", index=False)
    shell.run(f"{fit} --artefacts edited.csv --clean --overwrite")
    nets = msc.load("out/model.msc")
    assert (nets.names_, nets.artefacts_.tolist()) == (["=Visual", "network 1"], [False, True])
    assert set(pd.read_csv("out/clusters.tsv", sep="\t")["network"]) == {0}
    assert "The verdict on 1 component was set manually." in shell.report
    cleaned = nib.load("out/cleaned/bold.nii.gz").get_fdata()
    np.testing.assert_allclose(cleaned, nets.clean("bold.nii.gz")[0].get_fdata())
    assert cleaned[MASK].var(axis=1).min() < 0.5 * series().var(axis=0).min()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("network,artefact\n0,maybe\n", "'maybe' as the verdict on network 0"),
        ("network,artefact\n0,1\n0,0\n", "number once"),
        ("network,name\n0,a\n", "no column 'artefact'"),
        ("network,artefact\n2,1\n", "lists network 2, but this fit has 2 components"),
        ("network,artefact,peak\n0,1,9\n", "of another fit"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(shell, fit, text, words):
    Path("edited.csv").write_text(text)
    assert words in shell.refuse(f"{fit} --artefacts edited.csv")


@pytest.mark.parametrize("flags", ["--guided", "--keep-artefacts --clean", "--cluster-names mask.nii"])
def test_flags_that_lack_their_partner_or_conflict_are_refused(shell, fit, flags):
    assert flags.split()[0] in shell.refuse(f"{fit} {flags}")


def test_a_guided_fit_has_its_templates_names_and_its_peaks_have_labels(shell, fit):
    write_volume("maps.nii", MAPS[::-1])
    write_volume("atlas.nii", 1.0 + (np.arange(256)[None] >= 128))
    Path("names.txt").write_text("Back\nFront\n")
    Path("areas.txt").write_text("first\nsecond\n")
    names = "--template-names names.txt --cluster-names areas.txt"
    shell.run(f"{fit} --guided --templates maps.nii --cluster-atlas atlas.nii {names} --fdr 0.01")
    peaks = pd.read_csv("out/clusters.tsv", sep="\t").groupby("network").first()
    assert peaks[["name", "label"]].to_numpy().tolist() == [["Back", "second"], ["Front", "first"]]
    assert "2 maps under a normal prior" in shell.report
    assert "false discovery rate of 0.01" in shell.report


def test_cleaned_tables_keep_their_format_and_do_not_overwrite_each_other(shell):
    for seed, folder in enumerate(map(Path, "ab")):
        folder.mkdir()
        pd.DataFrame(series(seed)).add_prefix("area").to_csv(folder / "run.csv", index=False)
    Path("edited.csv").write_text("network,artefact\n1,true\n")
    shell.run("brain -k 2 a/run.csv b/run.csv --artefacts edited.csv --clean --no-subject-maps")
    (cleaned,) = msc.load("out/model.msc").clean("b/run.csv")
    pd.testing.assert_frame_equal(pd.read_csv("out/cleaned/run1/run.csv", dtype="f4"), cleaned)
