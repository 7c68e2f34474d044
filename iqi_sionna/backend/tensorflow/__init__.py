"""The backend for Sionna 1: TensorFlow, with its compiler XLA."""
