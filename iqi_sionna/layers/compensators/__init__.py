"""Blind compensators, which go before a `DifferentialDetector`."""
