"""Run array computations in blocks: on threads, on Dask, or as compiled loops."""
