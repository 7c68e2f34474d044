"""From experiments and links to the points of a run, with their jobs and batch sizes."""
