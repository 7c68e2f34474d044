"""A result's folder, and how a run joins what is saved there."""
