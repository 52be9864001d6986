import bz2
import gzip
import lzma

import pytest

from mscapps.messages import InputError, InputKeyError, message_of, spelled
from mscapps.text.files import existing_path, reading, text_lines


@pytest.mark.parametrize("compress", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_text_in_any_encoding_and_compression(tmp_path, encoding, compress):
    (tmp_path / "table").write_bytes(compress("gene,é\r\nActb,1\r\n".encode(encoding)))
    assert list(text_lines(tmp_path / "table")) == ["gene,é\n", "Actb,1\n"]


def test_a_parsers_error_names_the_file_and_a_refusal_passes_through(tmp_path):
    with pytest.raises(InputError, match=r"as JSON.*bad token"), reading(tmp_path, "JSON"):
        raise ValueError("bad token")
    with pytest.raises(InputKeyError, match=r"^No such column\.$"), reading(tmp_path, "JSON"):
        raise InputKeyError("No such column.")


def test_a_missing_file_names_its_option_and_keeps_its_path(tmp_path):
    path = tmp_path / "a `mask` {b}"
    with pytest.raises(FileNotFoundError) as caught:
        existing_path(path, "mask")
    text = spelled(message_of(caught.value), lambda option: f"--{option.name}")
    assert text == f"{path} does not exist. Check the path given as --mask."
