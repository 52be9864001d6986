"""Each subject's own maps, and the tests of them.

retest       how well maps repeat and predict after three months, in MSCAPPS_DATA/brain/stages_rest
simulated    the error of maps of known truth, and how often their 95% intervals hold it
repeated     false positives of the tests within subjects, with real sessions and groups shuffled
differences  false positives and power of the tests of maps, in MSCAPPS_DATA/brain/cni_rest
volumes      the same with and without TFCE, in simulated volumes
"""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from brain_groups import simulate
from common import QUICK, correlations, data_path, run_parts, show
from scipy import stats
from scipy.optimize import linear_sum_assignment

import mscapps as msc
from mscapps.brain.compare.design import Question, plan
from mscapps.brain.compare.maps import compare_values
from mscapps.brain.compare.participants import Participants
from mscapps.brain.compare.permutation import run_tests
from mscapps.brain.compare.sessions import RunVariables, run_levels
from mscapps.brain.compare.statistics import corrected_p, max_t_test
from mscapps.brain.read.opening import gather_runs
from mscapps.brain.results.measures import Measures, measure

N_NETWORKS, N_DRAWS = (4, 2) if QUICK else (15, 300)
# With 39 permutations, a p of 0.05 or less has a chance of exactly 5% under the null.
N_PERMUTATIONS = 39
Maps = dict[str, np.ndarray]


def fit(runs: list[Any], n_components: int = N_NETWORKS, **settings: Any) -> msc.BrainNetworks:
    nets = msc.BrainNetworks(n_components, **{"random_state": 0, "n_jobs": 1, "progress": False} | settings)
    return nets.fit(runs)


def estimates(nets: msc.BrainNetworks, runs: list[Any]) -> Maps:
    """Each run's maps by each method. Dual regression scales its time courses, as FSL's does."""
    dual = []
    for series in nets._map_runs(lambda run: run.series, runs, None, None):
        dual.append(np.linalg.pinv(stats.zscore(series @ np.linalg.pinv(nets.components_))) @ series)
    each = [[run] for run in gather_runs(runs, None, None)]
    return {
        "dual regression": np.array(dual),
        "unshrunk, as compare_maps tests": np.array(list(map(nets._subject_model.unshrunk, each))),
        "subject_maps": np.array([nets._subject_model.posterior(run)[0] for run in each]),
    }


def patients() -> list[list[np.ndarray]]:
    with np.load(data_path("brain/stages_rest/two_sessions.npz")) as stored:
        labels = sorted({name.split("_")[0] for name in stored})
        return [[stored[f"{label}_ses-{session}"] for session in (1, 2)] for label in labels]


def explained(maps: np.ndarray, series: np.ndarray) -> float:
    return float(np.sum((series @ np.linalg.qr(maps.T)[0]) ** 2) / np.sum(series**2))


def retest() -> None:
    people = patients()
    # Every third patient was set aside while the method was designed.
    aside, others = people[::3], [pair for number, pair in enumerate(people) if number % 3]
    splits = {"7 set aside": (others, aside), "the other 12": (aside, others)}
    rows = {}
    for split, (fitted, tested) in splits.items():
        nets = fit([run for pair in fitted[: 2 if QUICK else None] for run in pair])
        first, second = (estimates(nets, [pair[session] for pair in tested]) for session in (0, 1))
        later = list(nets._map_runs(lambda run: run.series, [pair[1] for pair in tested], None, None))
        for maps in (first, second):
            maps["dual regression, averaged with its mean"] = (
                maps["dual regression"] + maps["dual regression"].mean(axis=0)
            ) / 2
        for name, shared in (("the group's maps", nets.components_), ("the prior's mean", nets._prior.mean)):
            rows[split, name] = {"explained": np.mean([explained(shared, series) for series in later])}
        for name in first:
            deviations = (
                (maps[name] - maps[name].mean(axis=0)).reshape(len(tested), -1) for maps in (first, second)
            )
            r = [np.corrcoef(pair)[0, 1] for pair in zip(*deviations, strict=True)]
            share = np.mean(list(map(explained, first[name], later)))
            rows[split, name] = {"explained": share, "r": np.mean(r), "its s.e.": stats.sem(r)}
    show("Variance of the second scan explained, and r of deviations between scans", pd.DataFrame(rows).T)


def simulated() -> None:
    with tempfile.TemporaryDirectory() as folder:
        paths, truth, settings = simulate(Path(folder), 4 if QUICK else 24, 1.0, seed=10)
        n_fitted = 2 * len(paths) // 3
        nets = fit(paths[:n_fitted], **settings | {"smoothing_fwhm": None})
        order = linear_sum_assignment(correlations(truth.mean(axis=0), nets.components_), maximize=True)[1]
        maps = {name: found[:, order] for name, found in estimates(nets, paths[n_fitted:]).items()}
        deviations = nets.subject_maps(paths[n_fitted:], return_std=True)[1]
    truth = truth[n_fitted:]
    maps["the group's maps"] = np.tile(nets.components_[order], (len(truth), 1, 1))
    r = {
        name: np.mean([np.diag(correlations(*pair)) for pair in zip(truth, found, strict=True)])
        for name, found in maps.items()
    }
    show("Simulated subjects: r with their true maps", pd.Series(r))
    inside = np.asarray(settings["mask"].dataobj) > 0
    widths = 1.96 * np.array([image.get_fdata()[inside].T[order] for image in deviations])
    errors = maps["subject_maps"] - truth
    # The intervals take the group's networks as given, so an error that all subjects share is not in them.
    kinds = {"the value": errors, "its departure from other subjects": errors - errors.mean(axis=0)}
    places = {"anywhere": ..., "in a network": truth > 0.25}
    shares = {
        kind: {name: np.mean((np.abs(error) < widths)[at]) for name, at in places.items()}
        for kind, error in kinds.items()
    }
    show("95% intervals that hold the truth", pd.DataFrame(shares).T)


def rate(draw: Callable[[np.random.Generator], Any], n_draws: int = N_DRAWS) -> pd.Series:
    """The share of draws in which each of the events that `draw` names occurs."""
    rng = np.random.default_rng(0)
    return pd.DataFrame([draw(rng) for _ in range(n_draws)]).mean()


def repeated() -> None:
    people = patients()
    runs = [run for pair in people for run in pair]
    nets = fit(runs[: 4 if QUICK else None])
    n = len(people)
    real = measure(nets.transform(runs), list(map(str, range(2 * n))))
    subjects = [f"{number // 2:02}" for number in range(2 * n)]

    def draw(rng: np.random.Generator, swap: bool, terms: list[str], rise: float = 1) -> dict[str, bool]:
        sessions = rng.permuted(np.tile([0, 1], (n, 1)), axis=1).ravel() if swap else np.tile([0, 1], n)
        table = Participants(pd.DataFrame({"group": rng.permutation(n) % 2}, subjects[::2]))
        by_run = RunVariables(subjects, {"session": run_levels(sessions, 2 * n, "sessions")}, table)
        design = plan(table, subjects, Question("group", within="session", terms=terms), by_run)
        amplitudes = real.amplitudes * np.where(np.outer(sessions, np.arange(N_NETWORKS) == 2), rise, 1)
        measures = Measures(design.samples, amplitudes, real.connectivity, real.kind)
        tests = run_tests(measures, design, (N_PERMUTATIONS + 1) * len(terms) - 1, rng)
        if rise != 1:
            tests = tests.query("measure == 'amplitude' and network == 2")
        return {column: tests[column].min() <= 0.05 for column in ("p_corrected", "p_fdr")}

    rates = {
        "within: sessions swapped at random": rate(lambda rng: draw(rng, True, ["within"])),
        "interaction: groups shuffled": rate(lambda rng: draw(rng, False, ["interaction"])),
        "all three terms, both shuffled": rate(
            lambda rng: draw(rng, True, ["between", "within", "interaction"])
        ),
        "within: one amplitude 30% higher": rate(
            lambda rng: draw(rng, True, ["within"], 1.3), N_DRAWS // 4 or 1
        ),
    }
    show(
        f"Share of {N_DRAWS} draws with a finding, or of a quarter as many for the last",
        pd.DataFrame(rates).T,
    )


def passes(
    nets: Any, usual: np.ndarray, other: np.ndarray, tfce: bool, rng: np.random.Generator
) -> np.ndarray:
    """Give a random half of the subjects their `other` maps, and mark where the halves then differ."""
    labels = [f"{number:03}" for number in range(len(usual))]
    in_other = rng.permutation(len(usual)) % 2 > 0
    design = plan(Participants(pd.DataFrame({"group": in_other}, labels)), labels, Question("group"))
    values = np.where(in_other[:, None, None], other, usual)
    if tfce:
        networks = list(range(usual.shape[1]))
        return compare_values(nets, values, design, networks, True, N_PERMUTATIONS, rng).p_corrected <= 0.05
    # This is the test that compare_values makes, and it is quicker with all networks at once.
    seed = np.random.RandomState(rng.integers(2**31))
    tests = max_t_test(
        values.reshape(len(values), -1).astype(float), design.contrasts[0], N_PERMUTATIONS, seed, int
    )
    return corrected_p(tests.statistic, tests.null_maxima, 1).reshape(usual.shape[1:]) <= 0.05


def differences() -> None:
    with np.load(data_path("brain/cni_rest/timeseries_cc200.npz")) as stored:
        runs = list(stored.values())
    # The networks come from other children, which is where shrinkage does most harm.
    fitted, tested = (runs[:2], runs[50:60]) if QUICK else (runs[:50], runs[50:])
    nets = fit(fitted)
    usual = estimates(nets, tested)

    def rates(changed: list[np.ndarray], where: Any, n_draws: int) -> pd.Series:
        other = estimates(nets, changed)
        return rate(
            lambda rng: {
                name: passes(nets, usual[name], other[name], False, rng)[where].any() for name in usual
            },
            n_draws,
        )

    table = {
        "no difference": rates(tested, ..., N_DRAWS // 2),
        "one group's runs cut to 70 volumes": rates([run[:70] for run in tested], ..., N_DRAWS),
    }
    courses = [stats.zscore(run) for run in nets.transform(tested)]
    for place, size in (("strongest", 0.25), ("outside", 0.15)):
        found = []
        for network in range(0, N_NETWORKS, 4):
            strength = nets.components_[network]
            regions = (
                np.argsort(-strength)[:5] if place == "strongest" else np.flatnonzero(strength < 0.01)[:5]
            )
            added = size * np.isin(np.arange(len(strength)), regions)
            changed = [
                stats.zscore(run) + np.outer(own[:, network], added)
                for run, own in zip(tested, courses, strict=True)
            ]
            found.append(rates(changed, (network, regions), N_DRAWS // 20 or 1))
        table[f"{size} added in five regions: {place}"] = sum(found) / len(found)
    show(
        "Share of draws with a finding; for an added effect, in its network and regions",
        pd.DataFrame(table).T,
    )


def volumes() -> None:
    with tempfile.TemporaryDirectory() as folder:
        paths, truth, settings = simulate(Path(folder), 10 if QUICK else 24, 1.0, seed=10)
        nets = fit(paths, **settings)
        network = int(correlations(truth[:, 0].mean(axis=0)[None], nets.components_).argmax())
        inside = np.asarray(settings["mask"].dataobj) > 0
        distances = np.linalg.norm(
            np.argwhere(inside) - np.argwhere(inside)[truth.mean(axis=0).sum(axis=0).argmin()], axis=1
        )
        blob = np.exp(-(distances**2) / 32)
        changed = []
        for path, courses in zip(paths, nets.time_courses_, strict=True):
            image = nib.load(path)
            values = image.get_fdata()
            values[inside] += 0.1 * np.outer(blob, stats.zscore(courses[:, network]))
            changed.append(nib.Nifti1Image(values, image.affine))
        name = "unshrunk, as compare_maps tests"
        usual, other = (estimates(nets, runs)[name] for runs in (paths, changed))
    table = {}
    for title, maps, where, share in (
        ("no difference", usual, ..., 3),
        ("a weak, wide blob", other, (network, blob > 0.25), 15),
    ):
        table[title] = rate(
            lambda rng, maps=maps, where=where: {
                "TFCE" if tfce else "t": passes(nets, usual, maps, tfce, rng)[where].any()
                for tfce in (True, False)
            },
            N_DRAWS // share or 1,
        )
    show("Share of draws with a finding", pd.DataFrame(table).T)


if __name__ == "__main__":
    run_parts(retest, simulated, repeated, differences, volumes)
