"""The machinery under every pass: connections, memory estimates, tasks, and a runner each for threads and Dask."""
