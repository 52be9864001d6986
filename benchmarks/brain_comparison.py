"""How often a comparison of groups finds a difference that is not there, and one that is.

Fits 15 networks to the 100 subjects of MSCAPPS_DATA/brain/cni_rest, then deals them into groups at random,
again and again. A draw counts if any of its 120 tests, or for a planted difference that test, has a corrected
p of 0.05 or less.
"""

import time
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from common import QUICK, data_path, run_parts
from numpy.random import RandomState
from scipy import stats

import mscapps as msc
from mscapps.brain.compare.design import Question, plan
from mscapps.brain.compare.participants import Participants
from mscapps.brain.compare.permutation import run_tests
from mscapps.brain.results.measures import Measures, measure

N_DRAWS, N_NETWORKS = (3, 4) if QUICK else (1000, 15)
# With 99 permutations, a p of 0.05 or less has a chance of exactly 5% under the null.
N_PERMUTATIONS = 99


def tested(
    measures: Measures, table: pd.DataFrame, rng: RandomState, covariates: Sequence[str] = ()
) -> pd.DataFrame:
    design = plan(Participants(table), list(table.index), Question("group", covariates))
    return run_tests(measures, design, N_PERMUTATIONS, rng)


def dealt(measures: Measures, sizes: Sequence[int], rng: RandomState) -> pd.DataFrame:
    labels = rng.permutation(measures.subjects)[: sum(sizes)]
    return pd.DataFrame({"group": np.repeat(list("abc")[: len(sizes)], sizes)}, labels)


def confounded(measures: Measures, n: int, rng: RandomState) -> pd.DataFrame:
    """Groups that follow each subject's mean connectivity, as patients who move more would."""
    covariate = pd.Series(stats.zscore(measures.connectivity.mean(axis=(1, 2))), measures.subjects)
    covariate = covariate.sample(n, random_state=rng)
    leaning = covariate + rng.normal(size=n)
    return pd.DataFrame({"group": np.where(leaning > leaning.median(), "b", "a"), "covariate": covariate})


def mixed(measures: Measures, changed: Measures, rng: RandomState) -> pd.DataFrame:
    """Half of the subjects as they are, and half from `changed`."""
    table = dealt(measures, (50, 50), rng)
    in_b = (table.loc[measures.subjects, "group"] == "b").to_numpy()
    amplitudes = np.where(in_b[:, None], changed.amplitudes, measures.amplitudes)
    connectivity = np.where(in_b[:, None, None], changed.connectivity, measures.connectivity)
    return tested(Measures(measures.subjects, amplitudes, connectivity, measures.kind), table, rng)


def show(name: str, draw: Callable[[RandomState], pd.DataFrame], n_draws: int = N_DRAWS) -> None:
    rng = RandomState(0)
    n_found = sum(draw(rng)["p_corrected"].min() <= 0.05 for _ in range(n_draws))
    low, high = stats.binomtest(int(n_found), n_draws).proportion_ci()
    print(f"{name:<58}{n_found / n_draws:7.1%}  ({low:.1%} to {high:.1%}, {n_draws} draws)", flush=True)


def error_rates() -> None:
    folder = data_path("brain/cni_rest")
    with np.load(folder / "timeseries_cc200.npz") as stored:
        subjects, runs = [name.removeprefix("sub-") for name in stored], list(stored.values())
    nets = msc.BrainNetworks(N_NETWORKS, t_r=2.5, random_state=0, n_jobs=1, progress=False)
    courses = nets.fit(runs[:2]).transform(runs) if QUICK else nets.fit(runs).time_courses_
    real = measure(courses, subjects)

    for sizes in ((50, 50), (10, 90), (5, 5), (33, 33, 34)):
        show(f"shuffled, groups of {sizes}", lambda rng, s=sizes: tested(real, dealt(real, s, rng), rng))
    for n in (100, 16):
        show(
            f"{n} in groups that follow a covariate, adjusted",
            lambda rng, n=n: tested(real, confounded(real, n, rng), rng, ["covariate"]),
        )
    few = max(N_DRAWS // 5, 1)
    show("100 in such groups, not adjusted", lambda rng: tested(real, confounded(real, 100, rng), rng), few)

    louder = measure([run * np.where(np.arange(N_NETWORKS) == 2, 1.2, 1) for run in courses], subjects)
    amplitude = "measure == 'amplitude' and network == 2"
    show("planted: one amplitude 20% higher", lambda rng: mixed(real, louder, rng).query(amplitude), few)
    coupled = [run.copy() for run in courses]
    for run in coupled:
        run[:, 1] += 0.25 * run[:, 1].std() * stats.zscore(run[:, 0])
    coupled = measure(coupled, subjects)
    rise = coupled.mean[0, 1] - real.mean[0, 1]
    show(
        f"planted: one correlation {rise:.2f} higher",
        lambda rng: mixed(real, coupled, rng).query("network == 0 and other_network == 1"),
        few,
    )

    start = time.perf_counter()
    options = {"subjects": subjects, "n_permutations": N_PERMUTATIONS if QUICK else 10_000}
    table = msc.tl.compare_groups(courses, folder / "participants.tsv", "group", **options)
    seconds = time.perf_counter() - start
    print(f"ADHD and controls: least corrected p {table['p_corrected'][0]:.3f}, in {seconds:.1f} s")


if __name__ == "__main__":
    run_parts(error_rates)
