"""What comes out: results, intervals, tables and plots."""
