"""Power delay profiles, and the tables that they are read from."""
