"""Bounds on sizes, shared by the links and by the settings that are checked before them."""

CODERATES = (0.2, 0.92)
CODEWORD_LENGTHS = (128, 8192)
DEFAULT_CODEWORD_LENGTH = 1024
MAX_TIME_TAPS = 512
