import json
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot as plt
from nilearn.connectome import ConnectivityMeasure
from scipy import stats

import mscapps as msc
from mscapps.brain.compare.design import Question, plan
from mscapps.brain.compare.participants import Participants
from mscapps.brain.compare.permutation import run_tests
from mscapps.brain.plot.connectivity import differences
from mscapps.brain.results.measures import Measures, measure

N = 24
LABELS = [f"{number:02}" for number in range(1, N + 1)]


@pytest.fixture
def people():
    rng = np.random.default_rng(0)
    group = np.arange(N) % 2
    columns = {"group": np.array(["control", "patient"])[group], "site": list("abc" * 8)}
    columns["age"] = np.round(30 + 5 * group + rng.normal(0, 5, N), 1)
    return pd.DataFrame({"participant_id": [f"sub-{label}" for label in LABELS]} | columns)


@pytest.fixture
def courses():
    """In patients, network 1 follows network 0, and network 3 is stronger."""
    runs = np.random.default_rng(1).normal(size=(N, 80, 4))
    runs[1::2, :, 1] = 0.6 * runs[1::2, :, 0] + 0.8 * runs[1::2, :, 1]
    runs[1::2, :, 3] *= 1.4
    return list(runs)


def compare(courses, people, column="group", **options):
    return msc.tl.compare_groups(
        courses, people, column, **{"subjects": LABELS, "n_permutations": 199} | options
    )


def test_a_planted_difference_is_found_and_agrees_with_statsmodels(courses, people, tmp_path):
    table = compare(courses, people, covariates=["age", "site"], save=tmp_path / "tests.tsv")
    found = table.query("p_corrected <= 0.05").set_index("measure")
    assert found["network"].to_dict() == {"connectivity": 0, "amplitude": 3}
    assert found.loc["connectivity", "other_network":"n_reference"].tolist() == [
        1,
        "patient",
        "control",
        12,
        12,
    ]
    for name, values in {
        "connectivity": [np.arctanh(stats.pearsonr(run[:, 0], run[:, 1])[0]) for run in courses],
        "amplitude": [np.log(run[:, 3].std()) for run in courses],
    }.items():
        fit = smf.ols("y ~ group + age + site", people.assign(y=values)).fit()
        assert found.loc[name, "t"] == pytest.approx(fit.tvalues["group[T.patient]"])
        assert found.loc[name, "effect"] == pytest.approx(fit.params["group[T.patient]"])
    assert len(pd.read_table(tmp_path / "tests.tsv")) == 10
    backwards = compare(courses[::-1], people[::-1], covariates=["age", "site"], subjects=LABELS[::-1])
    pd.testing.assert_frame_equal(backwards, table)


def test_an_amount_is_a_slope(courses, people):
    row = compare(courses, people, "age").query("measure == 'amplitude' and network == 3").iloc[0]
    slope = stats.linregress(people["age"], [np.log(run[:, 3].std()) for run in courses])
    assert (row["effect"], row["t"]) == pytest.approx((slope.slope, slope.slope / slope.stderr))
    assert (row["group"], row["n"]) == ("age", N)
    panel = differences(compare(courses, people, "age"), show=False, save=False)
    assert (panel.get_title(), panel.images[0].get_array()[3, 3]) == ("age", row["t"])
    plt.close()


def test_subjects_are_the_samples_however_many_runs_they_have(courses, people):
    whole = [np.vstack([run, run]) for run in courses]
    split = compare(courses * 2, people, subjects=[f"sub-{label}" for label in LABELS] + LABELS)
    pd.testing.assert_frame_equal(split, compare(whole, people))


def test_small_groups_get_the_p_of_all_relabellings(courses, people):
    with pytest.warns(UserWarning, match="too few ways"):
        table = compare(courses[:6], people[:6], subjects=LABELS[:6], n_permutations=3001)
    z = [
        np.r_[np.log(run.std(axis=0)), np.arctanh(np.corrcoef(run.T)[np.triu_indices(4, 1)])]
        for run in courses
    ]
    z = np.array(z[:6])
    largest = [
        np.abs(stats.ttest_ind(z[list(some)], np.delete(z, some, axis=0))[0]).max()
        for some in combinations(range(6), 3)
    ]
    exact = [np.mean(np.array(largest) > abs(t) - 1e-6) for t in table["t"]]
    np.testing.assert_allclose(table["p_corrected"], exact, atol=0.025)


def test_the_level_holds_when_a_covariate_drives_both_group_and_data(people):
    rng, design = np.random.default_rng(0), plan(Participants(people), LABELS, Question("group", ["age"]))
    unadjusted, n_false = plan(Participants(people), LABELS, Question("group")), np.zeros(2)
    for _ in range(100):
        amplitudes = np.exp(0.3 * people[["age"]].to_numpy() + rng.normal(size=(N, 3)))
        null = Measures(LABELS, amplitudes, rng.uniform(-0.5, 0.5, (N, 3, 3)), "correlation")
        n_false += [run_tests(null, each, 39, rng)["p_corrected"][0] <= 0.05 for each in (design, unadjusted)]
    assert 1 <= n_false[0] <= 11
    assert n_false[1] > 20


def test_each_pair_of_coded_groups_is_compared(courses, people):
    people["arm"] = [1, 2, 3, 2] * 6
    with pytest.warns(UserWarning, match="taken for codes"):
        table = compare(courses, people, "arm")
    assert set(zip(table["group"], table["reference"], strict=True)) == {("2", "1"), ("3", "1"), ("3", "2")}
    assert table["p_corrected"].min() == pytest.approx(3 / 200)
    pd.testing.assert_frame_equal(compare(courses, people, "arm", categorical="arm"), table)
    assert set(compare(courses, people, "arm", continuous="arm")["group"]) == {"arm"}
    people["group"] = pd.Categorical(people["group"], ["patient", "unused", "control"])
    assert set(compare(courses, people)["reference"]) == {"patient"}


def test_whoever_is_left_out_is_named(courses, people):
    people.loc[0, "participant_id"], people.loc[1, "age"] = "sub-99", np.nan
    people.loc[2, "group"], people.loc[3, "group"] = "sibling", "Patient "
    with pytest.warns(UserWarning) as caught:
        table = compare(courses, people.assign(scanner="x"), covariates=["age", "scanner"])
    said = " ".join(str(warning.message) for warning in caught)
    for words in (
        "no row for 01",
        "run: '99'",
        "'age' is missing for 02",
        "out 03",
        "'Patient'",
        "'scanner'",
    ):
        assert words in said
    assert table.loc[0, ["n", "n_reference"]].tolist() == [11, 10]


def test_covariates_that_repeat_each_other_count_once(courses, people):
    twice = compare(courses, people.assign(months=12 * people["age"]), covariates=["age", "months"])
    pd.testing.assert_frame_equal(twice, compare(courses, people, covariates="age"))


def test_a_flat_network_is_not_tested(courses, people):
    courses[0][:, 2] = 0
    with pytest.warns(UserWarning, match="4 of 10 tests were not made"):
        assert compare(courses, people)["p_corrected"].count() == 6


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"column": "diagnosis"}, "columns are participant_id, group, site, age"),
        ({"group": "all"}, {}, "does not differ"),
        ({"group": "n/a"}, {}, "for any subject"),
        ({}, {"column": "participant_id"}, "groups of at least 3"),
        ({"ward": ["a", "b"] * 12}, {"covariates": "ward"}, "follows from the covariates"),
        ({}, {"covariates": "group"}, "cannot also be"),
        ({}, {"covariates": "participant_id"}, "too few"),
        ({"age": ["89+", *range(23)]}, {"covariates": "age"}, r"'89\+' for 01"),
        ({"age": [-999, *range(23)]}, {"covariates": "age"}, "Write n/a"),
        ({"age": ["1,200", *range(23)]}, {"covariates": "age"}, "decimals or thousands"),
        ({"participant_id": range(100, 124)}, {}, "same labels"),
        (
            {"participant_id": ["01", *LABELS[:-1]]},
            {"subjects": ["01", *LABELS[:-1]]},
            "more than one 'group'",
        ),
        ({}, {"categorical": "sight"}, "spelling"),
        ({}, {"subjects": LABELS[1:]}, "given for 23"),
        ({}, {"connectivity": "tangent"}, "partial correlation"),
        ({}, {"n_permutations": 0}, "n_permutations"),
    ],
)
def test_refusals(courses, people, change, options, message):
    with pytest.raises(ValueError, match=message):
        compare(courses, people.assign(**change), **options)


@pytest.mark.parametrize(
    ("saving", "before"),
    [
        ({"sep": "\t", "na_rep": "n/a"}, ""),
        ({"sep": ";", "decimal": ",", "lineterminator": "\r\n"}, "\ufeffOne subject per row\r\n\r\n"),
        ({"sep": ",", "quoting": 1, "index": True}, "# exported\n"),
    ],
)
def test_a_table_is_read_however_it_was_saved(people, tmp_path, saving, before):
    people = people.assign(group=["None", "type 1, mild"] * 12, participant_id=range(1, N + 1), notes=np.nan)
    path = tmp_path / "participants.tsv"
    text = people.rename(columns={"participant_id": "Subject ID"}).to_csv(**{"index": False} | saving)
    path.write_bytes((before + text).encode())
    (contrast,) = plan(Participants(path), LABELS, Question("Group", ["age"])).contrasts
    assert (contrast.group, contrast.reference) == ("type 1, mild", "None")
    assert contrast.tested.to_dict() == dict(zip(LABELS, [0, 1] * 12, strict=True))
    assert abs(np.corrcoef(contrast.covariates[:, 0], people["age"])[0, 1]) == pytest.approx(1)


@pytest.mark.parametrize("mark", ",. '")
def test_thousands_are_read_where_they_cannot_be_decimals(people, mark):
    sizes = 900_000 + 10_000 * np.arange(N)
    table = Participants(people.assign(icv=[f"{size:,}".replace(",", mark) for size in sizes]))
    assert table.column(table.of(LABELS), "icv", None).tolist() == sizes.tolist()


def test_the_sidecar_says_which_numbers_are_codes(people, tmp_path):
    people.assign(arm=[1, 2, 3] * 8).to_csv(tmp_path / "participants.tsv", sep="\t", index=False)
    (tmp_path / "participants.json").write_text(json.dumps({"arm": {"Levels": dict.fromkeys("312", "")}}))
    assert list(plan(Participants(tmp_path / "participants.tsv"), LABELS, Question("arm")).groups) == [
        "3",
        "1",
        "2",
    ]


def test_partial_correlation_is_nilearns(courses):
    expected = ConnectivityMeasure(kind="partial correlation").fit_transform([stats.zscore(courses[1])])
    np.testing.assert_allclose(measure(courses[1:2], ["a"], "partial correlation").connectivity, expected)
