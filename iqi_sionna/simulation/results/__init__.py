"""What a run has measured: counts, intervals and tables."""
