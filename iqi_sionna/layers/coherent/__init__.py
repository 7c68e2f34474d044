"""The coherent encoder, its pilots and its detectors."""
