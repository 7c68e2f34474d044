"""The receivers `pair` and `pair-smoother`."""
