"""The `pair` receiver."""
