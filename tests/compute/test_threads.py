import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from mscapps.compute.threads import start_workers


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.parametrize("n_jobs", [1, 3])
def test_results_come_in_order_and_items_are_not_read_far_ahead(n_jobs):
    items = iter(range(100))
    with start_workers(n_jobs, None) as workers:
        results = workers.each(str, items)
        assert [next(results) for _ in range(20)] == list(map(str, range(20)))
        assert next(items) <= 20 + 2 * n_jobs


def test_overlapping_fits_hold_blas_until_the_last_ends_and_then_give_it_back():
    with threadpool_limits(2, "blas"):
        before, first, second = blas_threads(), start_workers(1, None), start_workers(1, None)
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        during = blas_threads()
        second.__exit__(None, None, None)
        assert (during, blas_threads()) == ({1}, before)
