from pathlib import Path

import numpy as np
import pytest

from mscapps.messages import InputError
from mscapps.text.numbers import NumberReader
from mscapps.text.numeric_tables import read_numeric_table


def parsed(cells, delimiter, whole_numbers=False):
    reader = NumberReader(Path("table.csv"), delimiter, whole_numbers=whole_numbers)
    values = reader.read(cells, range(1, len(cells) + 1))
    reader.check_unambiguous()
    return values


@pytest.mark.parametrize(
    ("cells", "delimiter", "expected"),
    [
        (["1.234", "NA", "−2e3"], ",", [1.234, np.nan, -2000]),
        (["1,234", "1 000"], ";", [1.234, 1000]),
        (["1,234", "0,5"], "\t", [1.234, 0.5]),
    ],
)
def test_numbers_with_either_decimal_mark(cells, delimiter, expected):
    np.testing.assert_array_equal(parsed(cells, delimiter), expected)


@pytest.mark.parametrize(
    ("cells", "delimiter", "whole_numbers", "message"),
    [
        (["2", "1,234"], "\t", False, "Line 2.*decimals or thousands"),
        (["1.234", "2"], ";", True, "Line 1.*decimals or thousands"),
        (["2", "3 mm"], ",", False, "Line 2.*'3 mm'"),
    ],
)
def test_ambiguous_numbers_and_text_are_refused(cells, delimiter, whole_numbers, message):
    with pytest.raises(InputError, match=message):
        parsed(cells, delimiter, whole_numbers)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 2\n3 4\n5 6\n", {"1": [1, 3, 5], "2": [2, 4, 6]}),
        (",0,1\n0,1,2\n1,3,4\n2,5,6\n", {"0": [1, 3, 5], "1": [2, 4, 6]}),
        ("csf\n1.5\n−2\n3\n", {"csf": [1.5, -2, 3]}),
        ("1,5\n-0,25\n3\n", {"1": [1.5, -0.25, 3]}),
    ],
)
def test_numeric_tables_with_and_without_headings(tmp_path, text, expected):
    (tmp_path / "table").write_text(text, encoding="utf-8")
    assert read_numeric_table(tmp_path / "table", n_rows=3).to_dict("list") == expected
