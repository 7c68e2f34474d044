"""Running it: batches, workers and the result's folder."""
