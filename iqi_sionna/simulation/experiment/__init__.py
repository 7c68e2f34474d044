"""What to run: settings, experiments and their files."""
