import json
from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.multitest import multipletests

import mscapps as msc

N = 16
LABELS = [f"{number:02}" for number in range(N)]
SUBJECTS, SESSIONS = LABELS * 2, ["pre"] * N + ["post"] * N


@pytest.fixture
def people():
    ages = np.random.default_rng(0).normal(30, 5, N).round(1)
    return pd.DataFrame({"participant_id": LABELS, "group": ["control", "drug"] * 8, "age": ages})


@pytest.fixture
def courses():
    """People differ widely. Afterwards network 0 is stronger in all, and network 1 in those on the drug."""
    rng = np.random.default_rng(1)
    runs = rng.normal(size=(2, N, 200, 3)) * rng.lognormal(0, 0.7, (N, 1, 3))
    runs[1, :, :, 0] *= 1.2
    runs[1, 1::2, :, 1] *= 1.4
    return list(runs.reshape(2 * N, 200, 3))


def compare(courses, *design, **options):
    usual = {"subjects": SUBJECTS, "within": SESSIONS, "n_permutations": 199}
    return msc.tl.compare_groups(courses, *design, **usual | options)


def amplitudes(courses, network):
    return np.log(np.std(courses, axis=1))[:, network].reshape(2, N)


def row(table, term, network):
    return table.query("measure == 'amplitude' and term == @term and network == @network").iloc[0]


def test_a_paired_test_has_the_p_of_all_changes_of_sign(courses):
    table = compare(
        courses[:8] + courses[N : N + 8],
        subjects=LABELS[:8] * 2,
        within=np.repeat([1, 2], 8),
        n_permutations=1999,
    )
    values = np.array(
        [
            np.r_[np.log(run.std(axis=0)), np.arctanh(np.corrcoef(run.T)[np.triu_indices(3, 1)])]
            for run in courses
        ]
    )
    change = values[N : N + 8] - values[:8]
    expected = stats.ttest_1samp(change, 0)
    assert row(table, "within", 0)[["t", "p_uncorrected"]].tolist() == pytest.approx(
        [expected[0][0], expected[1][0]]
    )
    signs = np.array(list(product([1, -1], repeat=8)))[:, :, None]
    maxima = np.abs(stats.ttest_1samp(signs * change, 0, axis=1)[0]).max(axis=1)
    exact = [np.mean(maxima > abs(t) - 1e-6) for t in table["t"]]
    np.testing.assert_allclose(table["p_corrected"], exact, atol=0.03)
    np.testing.assert_allclose(table["p_fdr"], multipletests(table["p_uncorrected"], method="fdr_bh")[1])


def test_each_term_agrees_with_statsmodels(courses, people):
    table = compare(courses, people, "group", covariates="age")
    found = table.query("p_corrected <= 0.05")
    assert set(zip(found["term"], found["network"], strict=True)) == {
        ("within", 0),
        ("within", 1),
        ("interaction", 1),
    }
    before, after = amplitudes(courses, 1)
    data = people.assign(change=after - before, mean=(after + before) / 2, drug=np.arange(N) % 2)
    for term, outcome, name in (
        ("between", "mean", 1),
        ("within", "change", 0),
        ("interaction", "change", 1),
    ):
        fit = smf.ols(f"{outcome} ~ center(drug) + center(age)", data).fit()
        expected = [fit.params.iloc[name], fit.tvalues.iloc[name], fit.pvalues.iloc[name]]
        assert row(table, term, 1)[["effect", "t", "p_uncorrected"]].tolist() == pytest.approx(expected)
    assert row(table, "interaction", 1)["level":"reference"].tolist() == ["post", "pre", "drug", "control"]
    assert table["p_corrected"].min() == pytest.approx(3 / 200)
    assert compare(courses, people, "group", terms="interaction")["p_corrected"][0] == pytest.approx(1 / 200)


@pytest.mark.parametrize("layout", ["each subject", "one file", "long table"])
def test_a_crossover_is_read_from_sessions_files(courses, people, tmp_path, layout):
    first = np.arange(N) % 3 == 0
    motion = np.random.default_rng(0).uniform(0, 1, 2 * N).round(2) + np.repeat([0, 0.3], N)
    sessions = np.where(np.r_[first, ~first], "01", "02")
    long = pd.DataFrame(
        {"participant_id": SUBJECTS, "session_id": [f"ses-{s}" for s in sessions], "fd": motion}
    )
    long["treatment"] = np.repeat(["placebo", "drug"], N)
    path = tmp_path / "participants.tsv"
    (long.merge(people) if layout == "long table" else people).to_csv(path, sep="\t", index=False)
    for name in ("participants", "sessions"):
        (tmp_path / f"{name}.json").write_text(
            json.dumps({"treatment": {"Levels": {"placebo": "", "drug": ""}}})
        )
    if layout == "one file":
        long.assign(session_id=sessions.astype(int))[::-1].to_csv(
            tmp_path / "sessions.tsv", sep="\t", index=False
        )
    for label, rows in long.groupby("participant_id") if layout == "each subject" else ():
        (tmp_path / f"sub-{label}").mkdir()
        rows.iloc[:, 1:].to_csv(tmp_path / f"sub-{label}/sub-{label}_sessions.tsv", sep="\t", index=False)
    table = compare(courses, path, within="treatment", sessions=sessions, covariates=["fd", "session"])
    data = long.assign(y=amplitudes(courses, 0).ravel())
    fit = smf.ols("y ~ treatment + fd + session_id + participant_id", data).fit()
    assert row(table, "within", 0)["t"] == pytest.approx(-fit.tvalues["treatment[T.placebo]"])
    assert row(table, "within", 0)["level"] == "drug"


def test_levels_are_compared_in_pairs_by_those_who_have_them(courses):
    with pytest.warns(UserWarning) as caught:
        table = compare(
            courses[1:] + [run[::2] for run in courses[4:N]],
            subjects=SUBJECTS[1:] + LABELS[4:],
            within=[*"a" * 15, *"b" * 16, *"c" * 12],
        )
    assert [str(warning.message).split(": ")[-1] for warning in caught[:2]] == ["00.", "01, 02, 03."]
    assert table.groupby(["level", "reference_level"])["n"].max().to_dict() == {
        ("b", "a"): 15,
        ("c", "a"): 12,
        ("c", "b"): 12,
    }


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"within": ["a", "b"] * N}, "No subject has runs with different values of 'condition'"),
        ({"within": range(2 * N)}, "levels that at least 3 subjects share"),
        ({"within": "visit", "sessions": SESSIONS}, "'visit' is not known for each run"),
        ({"within": None}, "nothing to test"),
        ({"terms": "interaction"}, "no term 'interaction'"),
        ({"covariates": "age"}, "'age' needs a table"),
        ({"sessions": SESSIONS, "covariates": "session"}, "post minus pre follows from the covariates"),
        ({"sessions": SESSIONS, "column": "session"}, "Only one factor"),
    ],
)
def test_a_design_that_cannot_be_tested_is_refused_by_name(courses, options, message):
    with pytest.raises(ValueError, match=message):
        compare(courses, **options)


def test_artefacts_are_left_out_and_networks_keep_their_numbers(toy):
    nets = toy.nets(mask=None).fit([toy.run(40, seed).series for seed in range(12)])
    nets.names_, nets.artefacts_ = ["vein", "visual", "motor"], [True, False, False]
    design = {
        "subjects": [*range(6)] * 2,
        "within": np.repeat([1, 2], 6),
        "connectivity": "partial correlation",
    }
    table = compare(nets, **design)
    assert table.query("measure == 'connectivity'")[
        ["network", "other_network", "name", "other_name"]
    ].to_numpy().tolist() == [[1, 2, "visual", "motor"]]
    np.testing.assert_allclose(table["t"], compare([run[:, 1:] for run in nets.time_courses_], **design)["t"])
    assert len(compare(nets, keep_artefacts=True, **design)) == 6
