"""The mathematics of the model, in NumPy, SciPy and Numba. It imports neither Dask nor zarr."""
