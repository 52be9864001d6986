import pytest

from mscapps.figures.text import shorten, text_width, wrap


def test_a_wrapped_list_keeps_its_commas():
    assert wrap(["KRT7", "DSP", "ERBB2"], text_width("KRT7, DSP,", 8), 8) == ["KRT7, DSP,", "ERBB2"]


@pytest.mark.parametrize("gene", ["ENSG00000197971", "ENSG00000123560"])
def test_a_shortened_id_keeps_the_end_that_tells_it_apart(gene):
    shown = shorten(gene, 0.85, 7)
    assert "…" in shown and shown.startswith("ENSG") and shown.endswith(gene[-4:])
    assert text_width(shown, 7) <= 0.85
    assert shorten(gene, 2, 7) == gene
