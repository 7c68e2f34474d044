"""What radios do to a signal."""
