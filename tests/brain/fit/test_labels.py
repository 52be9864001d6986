from copy import deepcopy

import numpy as np
import pandas as pd
import pytest

import mscapps as msc
from mscapps.brain.fit.labels import labels_of


@pytest.fixture
def own(nets):
    return deepcopy(nets)


def test_names_and_verdicts_are_set_whole_or_in_place_and_saved(own, tmp_path):
    assert own.names_ == ["network 0", "network 1", "network 2"]
    own.names_ = pd.Series(["Visual", None, "007"])
    own.names_[2] = "Visual"
    own.artefacts_ = [0, 0, 1]
    own.artefacts_[[0, 2]] = True, False
    own.save(tmp_path / "nets.msc")
    loaded = msc.load(tmp_path / "nets.msc")
    assert loaded.names_ == ["Visual", "network 1", "Visual"]
    assert loaded.artefacts_.tolist() == [True, False, False]
    labels = labels_of(loaded)
    assert labels.order == [1, 2, 0]
    assert labels.distinct_names == ["Visual (0)", "network 1", "Visual (2)"]
    assert list(map(labels.title, range(3))) == ["Artefact 0: Visual", "Network 1", "Network 2: Visual"]


@pytest.mark.parametrize(
    ("attribute", "value", "words"),
    [
        ("names_", "abc", "must be a list"),
        ("names_", {0: "a", 1: "b", 2: "c"}, "must be a list"),
        ("names_", ["a"], "1 entry for 3 components"),
        ("artefacts_", [0, 1, 2], "True or False, not 2"),
        ("artefacts_", ["False"] * 3, "True or False"),
        ("artefacts_", [True, np.nan, False], "True or False"),
        ("artefacts_", np.eye(3), "one entry for each"),
    ],
)
def test_labels_that_do_not_fit_are_refused_and_change_nothing(own, attribute, value, words):
    before = list(getattr(own, attribute))
    with pytest.raises((ValueError, TypeError), match=words):
        setattr(own, attribute, value)
    assert list(getattr(own, attribute)) == before
