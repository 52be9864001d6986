"""The one module through which the package talks, and the rule that all source uses it."""

import ast
import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import mscapps as msc
from mscapps import messages
from mscapps.messages import Advice, InputError, InputKeyError, InputTypeError, Message, spelled

SOURCE = Path(msc.__file__).parent


def shout(option):
    return option.name.upper()


@pytest.mark.parametrize(
    ("error", "kind"), [(InputError, ValueError), (InputKeyError, KeyError), (InputTypeError, TypeError)]
)
def test_input_errors_are_builtin_errors_that_keep_their_options_when_pickled(error, kind):
    made = error("The path `a` is bad.", Advice("set `t_r={seconds}`", seconds=np.float64(2)))
    copy = pickle.loads(pickle.dumps(made))
    assert isinstance(copy, kind)
    assert str(copy) == "The path `a` is bad. Set t_r=2.0."
    assert spelled(messages.message_of(copy), shout) == "The path `a` is bad. Set T_R."


def test_a_wrapped_error_keeps_its_options():
    outer = Message("In {run}: {error}", run="run 1", error=InputError(Message("Lower `max_iter`.")))
    assert spelled(outer, shout) == "In run 1: Lower MAX_ITER."


def test_a_name_that_is_also_a_word_is_marked_within_a_sentence():
    assert Message("`layer` is unknown. Leave `layer` out.") == "layer is unknown. Leave `layer` out."


def test_a_warning_points_at_the_users_line():
    x = np.random.default_rng(0).standard_normal((30, 8))
    with pytest.warns(match="did not converge") as caught:
        msc.MSC(2, sparsity=1, max_iter=1, tol=0, random_state=0).fit(x)
    assert {entry.filename for entry in caught} == {__file__}


def test_a_listener_takes_the_notes_and_can_hide_progress(capsys):
    heard = []
    with messages.listening(heard.append, progress=False):
        messages.note("Two rows were left out.")
        messages.announce("Fitting")
    assert (heard, capsys.readouterr().err) == (["Two rows were left out."], "")
    messages.note("Again.")
    assert capsys.readouterr().err == "Again.\n"


def calls():
    for path in sorted(SOURCE.rglob("*.py")):
        if path.name != "messages.py":
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.Call):
                    yield f"{path.relative_to(SOURCE)}:{node.lineno}", ast.unparse(node.func), node


def test_no_source_talks_to_the_user_in_another_way():
    others = {"print", "tqdm", "trange", "tqdm.write", "warnings.warn"}
    assert [place for place, name, _ in calls() if name in others] == []


def test_templates_hold_no_text_from_users_and_have_a_value_for_each_field():
    faults = []
    for place, name, node in calls():
        if name not in ("Message", "Advice"):
            continue
        given = {keyword.arg for keyword in node.keywords}
        for template in node.args:
            if isinstance(template, ast.JoinedStr):
                faults.append(place)
            elif isinstance(template, ast.Constant) and None not in given:
                fields = set(re.findall(r"(?<!\{)\{(\w+)", template.value))
                faults += [place] * bool(fields - given or template.value.count("`") % 2)
    assert faults == []
