"""What all commands share: errors, the folder and the record."""

import hashlib
import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

import mscapps as msc
from mscapps.cli import main
from mscapps.cli.denoise import analysis as denoise_analysis
from mscapps.cli.folder import files_in, results_folder
from mscapps.messages import note

DENOISE = "denoise noisy.png -k 16"
COPY = "denoise noisy.png --sigma 0"


@pytest.mark.parametrize("name", sorted(main.commands))
def test_help_explains_every_option_and_gives_the_usage(name):
    result = CliRunner().invoke(main, [name, "--help"])
    assert result.exit_code == 0
    for option in main.commands[name].params:
        if option.param_type_name == "option":
            assert option.help.endswith(".")
            assert option.opts[-1] in result.output


def test_help_loads_no_numerical_library():
    code = "import sys, mscapps.cli; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_record_says_how_to_repeat_the_run(shell, picture):
    record = shell.run(f"{DENOISE} --seed 3")
    assert record["format_version"] == 1
    assert record["command"] == "mscapps denoise noisy.png -k 16 --seed 3 --out out"
    assert record["parameters"]["seed"] == record["summary"]["params"]["random_state"] == 3
    assert record["versions"]["mscapps"] == msc.__version__
    digest = hashlib.sha256((shell.folder / "noisy.png").read_bytes()).hexdigest()
    assert record["inputs"] == [{"path": "noisy.png", "sha256": digest}]
    assert {*record["files"], "run.json"} == {path.name for path in shell.out.iterdir()}
    assert record["command"] in shell.report

    first = (shell.out / "denoised.png").read_bytes()
    shell.run(f"{DENOISE} --seed 3 --overwrite --quiet")
    assert (shell.out / "denoised.png").read_bytes() == first
    assert "Denoising" not in shell.result.output


def test_overwriting_is_asked_for_and_removes_only_earlier_results(shell, picture):
    shell.run(COPY)
    (shell.out / "notes.txt").write_text("mine")
    assert "--overwrite" in shell.refuse(COPY)
    shell.run(f"{COPY} --float --overwrite")
    assert (shell.out / "notes.txt").read_text() == "mine"
    assert [path.name for path in shell.out.glob("denoised.*")] == ["denoised.tif"]


def test_an_input_is_never_replaced(shell, picture):
    shell.run(COPY)
    assert "Choose another --out" in shell.refuse("denoise out/denoised.png --overwrite")


def test_a_file_in_the_place_of_the_folder(shell, picture):
    shell.out.write_text("mine")
    assert "is a file" in shell.refuse(f"{COPY} --overwrite")


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (OSError(28, "No space left on device"), "No space left"),
        (MemoryError(), "Out of memory"),
        (ZeroDivisionError("a\nfault"), "Unexpected ZeroDivisionError: a fault. This is a fault in mscapps."),
        (KeyError("codes"), "Unexpected KeyError: 'codes'. This is a fault in mscapps."),
        (ValueError("shapes differ"), "Unexpected ValueError: shapes differ. This is a fault in mscapps."),
    ],
)
def test_a_late_failure_keeps_the_earlier_results(shell, picture, monkeypatch, error, message):
    def fail(*args):
        raise error

    shell.run(COPY)
    monkeypatch.setattr(denoise_analysis, "image_page", fail)
    assert message in shell.refuse(f"{COPY} --seed 1 --overwrite")
    assert shell.invoke(f"{COPY} --overwrite --debug").exception is error


@pytest.mark.skipif(os.name == "nt", reason="Windows ends a process without a signal")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_run_leaves_nothing(tmp_path, number):
    # A job that a script starts in the background inherits an ignored SIGINT.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises((KeyboardInterrupt, SystemExit)), results_folder(tmp_path / "out", False) as scratch:
        (scratch / "half.tsv").write_text("a")
        signal.raise_signal(number)
    signal.signal(signal.SIGINT, before)
    assert list(tmp_path.iterdir()) == []


def publish(out, subjects, text):
    names = ["maps.tsv", *(f"sub-{label}/func/a.tsv" for label in subjects)]
    with results_folder(out, True) as scratch:
        for name in names:
            (scratch / name).parent.mkdir(parents=True, exist_ok=True)
            (scratch / name).write_text(text)
        (scratch / "run.json").write_text(json.dumps({"versions": {"mscapps": text}, "files": names}))


def contents(out):
    return {path.relative_to(out): path.is_file() and path.read_text() for path in out.rglob("*")}


@pytest.mark.parametrize("error", [KeyboardInterrupt, PermissionError])
def test_results_are_replaced_whole_or_not_at_all(tmp_path, monkeypatch, error):
    """Each move fails in turn. A copy of the folder at that moment is what a killed process would leave."""
    out, expected, move = tmp_path / "out", tmp_path / "expected", Path.replace
    for folder in (out, expected):
        folder.mkdir()
        (folder / "notes.txt").write_text("mine")
    publish(out, "123", "old")
    publish(expected, "14", "new")
    before = contents(out)

    def replace(source, target):
        if next(n_moves) == failing:
            shutil.copytree(out, tmp_path / f"killed{failing}")
            raise error
        return move(source, target)

    # The journal, five old files and four new ones are moved.
    for failing in range(10):  # noqa: B007
        n_moves = itertools.count()
        with monkeypatch.context() as patch, pytest.raises(error):
            patch.setattr(Path, "replace", replace)
            publish(out, "14", "new")
        assert contents(out) == before
    for killed in (tmp_path / f"killed{number}" for number in range(1, 10)):
        with pytest.raises(FileExistsError), results_folder(killed, False):
            pass
        assert contents(killed) == before
        publish(killed, "14", "new")
        assert contents(killed) == contents(expected)


def test_old_results_that_were_not_yet_deleted_go_with_the_next_run(tmp_path, monkeypatch):
    publish(tmp_path, "12", "old")
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "rmtree", lambda *_, **__: None)
        publish(tmp_path, "1", "new")
    assert list(tmp_path.rglob("sub-2"))
    publish(tmp_path, "1", "newer")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["maps.tsv", "run.json", "sub-1"]


def test_results_are_made_with_ordinary_permissions(tmp_path):
    (tmp_path / "plain").mkdir()
    with results_folder(tmp_path / "out", False) as scratch:
        # On Windows, files inherit the permissions of every folder above them.
        assert {folder.stat().st_mode for folder in (scratch, scratch.parent)} == {
            (tmp_path / "plain").stat().st_mode
        }
        for name in ("a.tsv", "._a.tsv"):
            (scratch / name).touch()
        assert files_in(scratch) == ["a.tsv"]


def test_output_survives_the_code_page_of_windows(shell, picture):
    result = CliRunner(charset="cp1252").invoke(main, [*COPY.split(), "--out", "ω"])
    assert result.exit_code == 0, result.output
    assert "Open \\u03c9" in result.output


def test_results_that_appear_during_a_run_are_kept(tmp_path):
    with pytest.raises(FileExistsError), results_folder(tmp_path, False) as scratch:
        (scratch / "a.tsv").write_text("second")
        (tmp_path / "a.tsv").write_text("first")
    assert (tmp_path / "a.tsv").read_text() == "first"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("denoise absent.png", "does not exist"),
        ("denoise noisy.png --sigm 3", "--sigma"),
        ("denoise noisy.png -k 0", "--n-components"),
        ("tissue noisy.png --sparsity many", "neither a positive whole number nor 'bic'"),
        ("tissue empty.png", "empty"),
        ("brain noisy.png", "noisy.png"),
        ("brain absent*.nii", "absent*.nii"),
        ("denoise empty.png", "empty"),
    ],
)
def test_mistakes_get_one_line(shell, picture, words, message):
    (shell.folder / "empty.png").touch()
    assert message in shell.refuse(words)


def test_a_note_made_late_in_a_run_is_recorded_once_and_shown_unless_quiet(shell, picture, monkeypatch):
    monkeypatch.setattr(denoise_analysis, "_deviations", lambda model: note("Noted.") or note("Noted."))
    for flag, times in (("", 1), ("--quiet", 0)):
        assert shell.run(f"{COPY} --overwrite {flag}")["summary"]["notes"] == ["Noted."]
        assert shell.result.output.count("Noted.") == times
