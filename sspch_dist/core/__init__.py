"""What every layer uses: blocks of rows, ids, samples, progress, and the few calls on Dask and Numba themselves."""
