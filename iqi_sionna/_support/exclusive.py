"""The one lock for what threads cannot do side by side."""

import threading

# Sionna has one random generator for the process, and Keras cannot trace in two threads at once.
EXCLUSIVE = threading.RLock()
