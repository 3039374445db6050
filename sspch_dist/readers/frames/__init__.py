"""Data frames in memory: pandas, Polars, Arrow and Dask. They get the roles and the joins that files get."""
