"""The receiver of `stored/106858e/custom`, whose result holds a digest of this code."""


def build(resource_grid, num_bits_per_symbol):
    from iqi_sionna.layers import DifferentialDetector

    return DifferentialDetector(resource_grid, num_bits_per_symbol)
