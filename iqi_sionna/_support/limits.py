"""Bounds on sizes, shared by the links and by the settings that are checked before them."""

# Up to 5G's 948/1024, as it is usually rounded.
CODERATES = (0.2, 0.926)
CODEWORD_LENGTHS = (128, 8192)
DEFAULT_DELAY_SPREAD_NS = 300
DEFAULT_CODEWORD_LENGTH = 1024
MAX_TIME_TAPS = 512
MAX_FFT_SIZE = 4096
MAX_RX_ANTENNAS = 8
MAX_BLOCKS = 1_000_000
# Resource elements in a frame and in a batch. XLA indexes a tensor's bits with 32 bits.
MAX_FRAME_ELEMENTS = 2**27
MAX_BATCH_ELEMENTS = 2**28
MAX_FRAMES = 10**9
MAX_DEVICE = 2**32 - 1
MAX_SWEEP_VALUES = 1000
MAX_POINTS = 10_000
MAX_BURST_BLOCKS = 10**7
MAX_BURST_BYTES = MAX_ARCHIVE_BYTES = 16 * 10**9
MAX_BATCH_SIZE = 2**20
MAX_LOCAL_WORKERS = 256
MAX_INPUT_BYTES = 1_000_000
MAX_CACHE_BYTES = 500_000_000
MAX_RESULT_BYTES = 100_000_000
# A CPU holds a batch's frames side by side in its vectors if their number is a multiple of this.
LANES = 8
