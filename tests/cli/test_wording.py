"""A command spells the options of a message as its own flags, and changes nothing else."""

import pytest

from mscapps.cli import main
from mscapps.messages import Advice, InputError, InputKeyError, Message


@pytest.mark.parametrize(
    ("name", "message", "expected"),
    [
        ("tissue", Message("Lower `n_components`."), "Lower --n-components."),
        ("tissue", Message("Pass `layer='counts'` or set `family`."), "Pass --layer counts or set --family."),
        ("tissue", Message("Pass `layer={name}`.", name="raw counts"), "Pass --layer 'raw counts'."),
        ("tissue", Message("Set `random_state=1`."), "Set --seed 1."),
        ("brain", Message("Set `correlation=None`."), "Set --correlation none."),
        ("denoise", Message("Pass `alpha=False` or `alpha=True`."), "Pass --no-alpha or --alpha."),
        ("denoise", Message("Pass `keep_outliers=True`."), "Pass --keep-outliers."),
    ],
)
def test_options_become_flags(name, message, expected):
    assert main.commands[name].wording(message) == expected


@pytest.mark.parametrize("path", ["/data/scan t_r=2/bold.nii", "a/n_components.csv", "`t_r`/{x}  y"])
def test_paths_stay_as_they_are(path):
    brain = main.commands["brain"]
    assert brain.explain(InputError(f"{path} is empty.")) == f"{path} is empty."
    assert brain.explain(InputError(Message("{path} needs `t_r`.", path=path))) == f"{path} needs --t-r."


def test_a_remedy_without_a_flag_is_left_out():
    tissue = main.commands["tissue"]
    error = InputError("Too few genes.", Advice("choose more with `mask_var`", "lower `n_components`"))
    assert str(error) == "Too few genes. Choose more with mask_var, or lower n_components."
    assert tissue.explain(error) == "Too few genes. Lower --n-components."
    assert tissue.wording(InputError("It is lazy.", Advice("call `adata.to_memory()`"))) == "It is lazy."


def test_only_a_refusal_is_put_down_to_the_user():
    explain = main.commands["tissue"].explain
    assert explain(InputKeyError("There is no column 'x'.")) == "There is no column 'x'."
    assert "fault in mscapps" in explain(KeyError("x"))


def test_a_refused_file_keeps_its_name(shell):
    (shell.folder / "scan t_r=2").mkdir()
    (shell.folder / "scan t_r=2" / "bold.nii").write_text("not an image")
    assert "scan t_r=2/bold.nii" in shell.refuse("brain", "scan t_r=2/bold.nii").replace("\\", "/")
