"""The backend for Sionna 2: PyTorch, run eagerly."""
