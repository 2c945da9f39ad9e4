"""The steps of a run. Each takes the job and the cache folders of earlier steps, and returns its own."""
