"""The differential encoder and its detectors."""
