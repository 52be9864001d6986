from pathlib import Path

import pytest

from mscapps.messages import InputError
from mscapps.text.delimiters import Row, delimiter_by_names, delimiter_by_numbers, split_line, split_rows


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a,b\n1,2\n3,4", ","),
        ("a;b\n1,5;2,5\n3,5;4,5", ";"),
        ("name\tvalue\nLayer 1\t2\nLayer 2\t4", "\t"),
        ("Counts; by gene\na,b\n1,2\n3,4", ","),
        ("  1   2\n 30  40", " "),
        ("first name|last name\nAda B|C", "|"),
    ],
)
def test_delimiter_of_a_table_of_numbers(text, expected):
    assert delimiter_by_numbers(text.splitlines(keepends=True)) == expected


def test_expected_names_outweigh_more_frequent_delimiters():
    lines = ["AAC;1,2,3\n", "AAG;4,5,6\n"]
    assert delimiter_by_names(lines, {"AAC", "AAG"}.__contains__) == ";"


def test_rows_keep_their_line_numbers():
    rows = split_rows(["a,b\n", "\n", ",\n", '"c,d", e\n'], ",", Path("table.csv"))
    assert list(rows) == [Row(1, ["a", "b"]), Row(4, ["c,d", "e"])]


def test_an_unclosed_quote_in_a_long_table_is_refused():
    with pytest.raises(InputError, match=r"table\.csv.*unclosed quote"):
        list(split_rows(['"a,b\n', *["1,2\n"] * 40_000], ",", Path("table.csv")))


@pytest.mark.parametrize("text", ['a,"b\nc,d\n', 'a,"b\nc,d\ne,5"\nf,g\n', '"a,b\nc,d', 'a "b\nc d\n'])
def test_a_stray_quote_never_swallows_rows(text):
    with pytest.raises(InputError, match="runs on over other rows"):
        list(split_rows(text.splitlines(keepends=True), "," if "," in text else " ", Path("table.csv")))


def test_a_note_may_have_several_lines():
    (row,) = split_rows(['a,1,"moved,\n', 'then slept, twice"\n'], ",", Path("table.csv"))
    assert row.cells == ["a", "1", "moved,\nthen slept, twice"]


@pytest.mark.parametrize(
    ("line", "cells"),
    [("a\t b \t\n", ["a", "b", ""]), ('"a\tb"\tc\n', ["a\tb", "c"]), ('a\t"b\tc\n', ["a", '"b', "c"])],
)
def test_a_single_line_is_split(line, cells):
    assert split_line(line, "\t") == cells
