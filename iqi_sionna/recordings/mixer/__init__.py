"""Measuring the mixer in a recording, and correcting it."""
