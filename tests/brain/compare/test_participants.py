"""Labels in a table of participants are neither dropped nor joined unsaid."""

import json
import unicodedata

import pandas as pd
import pytest

from mscapps.brain.compare.participants import Participants, subject_labels


@pytest.fixture
def groups(tmp_path):
    def read(labels, levels=None):
        rows = "".join(f"sub-{number}\t{label}\n" for number, label in enumerate(labels.split()))
        (tmp_path / "participants.tsv").write_text(f"participant_id\tgroup\n{rows}")
        if levels:
            described = {"group": {"Levels": dict.fromkeys(levels.split(), "")}}
            (tmp_path / "participants.json").write_text(json.dumps(described))
        table = Participants(tmp_path / "participants.tsv")
        return " ".join(map(str, table.column(table.cells, "group", True)))

    return read


@pytest.mark.parametrize(
    ("labels", "levels", "expected"),
    [
        ("+ - + - n/a", None, "+ - + - nan"),
        ("++ + - NA", None, "++ + - nan"),
        ("a b - NA", None, "a b nan nan"),
        ("drug none n/a", None, "drug none nan"),
        ("EU AS NA n/a", "EU AS NA n/a", "EU AS NA nan"),
        ("AA Aa aa", "AA Aa aa", "AA Aa aa"),
        ("1.1 1.10 2", "1.1 1.10 2", "1.1 1.10 2"),
    ],
)
def test_labels_that_look_missing_or_alike(groups, labels, levels, expected):
    assert groups(labels, levels) == expected


@pytest.mark.parametrize(
    ("labels", "expected", "message"),
    [
        ("wt null wt null n/a", "wt null wt null nan", "'null' is taken for a group"),
        ("1.1 1.1 1.10 2", "1.1 1.1 1.1 2", "'1.10' are joined with labels that are the same number"),
    ],
)
def test_guesses_about_labels_are_said(groups, labels, expected, message):
    with pytest.warns(UserWarning, match=message):
        assert groups(labels) == expected


def test_an_unclosed_quote_does_not_swallow_subjects(groups):
    with pytest.raises(ValueError, match="unclosed quote"):
        groups('a "b a b')


def test_the_row_numbers_of_a_filtered_table_are_not_labels_unsaid():
    people = pd.DataFrame({"age": [30, 99, 40, 50]})
    with pytest.warns(UserWarning, match="If those are row numbers"):
        Participants(people[people["age"] < 90])


def test_accents_match_however_they_are_stored(tmp_path):
    (tmp_path / "people.csv").write_text("participant_id,age\nJürg,30\nJörg,40\n", encoding="utf-8")
    subjects = subject_labels([unicodedata.normalize("NFD", name) for name in ("Jörg", "Jürg")], 2)
    assert Participants(tmp_path / "people.csv").of(subjects)["age"].to_dict() == {"Jürg": "30", "Jörg": "40"}
