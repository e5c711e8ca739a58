"""Archives through the engine: `clean` in one process, `backfill` on a Dask cluster."""
