"""Where the batches of a run are counted, and how they are handed out."""
