"""The 5G LDPC code."""
