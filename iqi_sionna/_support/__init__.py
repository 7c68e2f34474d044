"""What every part uses: checks, files, text, warnings, and the way to TensorFlow."""
