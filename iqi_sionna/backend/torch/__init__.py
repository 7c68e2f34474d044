"""The backend for Sionna 2: PyTorch, with Inductor for the code that runs long."""
