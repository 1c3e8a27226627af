"""Many runs of one study: grids and Monte Carlo, on the local cores or on a Dask cluster."""
