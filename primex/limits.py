"""Bounds on input, far above real use. Past them primex refuses instead of stalling."""

NODES = 100_000
LINKS = 2_000_000
PROCESSES = 2_000
NAME_LENGTH = 64
ROUNDS = 1_000
WINDOW = 10_000
CODE_BITS = 2_000_000
RUNS = 100_000
READINGS_PER_SENSOR_AND_STEP = 1_000
SETUP_FILE_BYTES = 64 * 2**20
LOG_FILE_BYTES = 2 * 2**30
# A recording is held in memory, at about 80 bytes a row.
LOG_ROWS = 50_000_000
# How many times its size a packed file may unpack to, beyond SETUP_FILE_BYTES. Logs in gzip stay under 50.
PACKING = 200
MESSAGE_BYTES = 2**20
FRAMES_PER_MESSAGE = 64
TARGETS = 10_000
REGION_CORNERS = 1_000
# The different keys of the rows that a program gives a tracker. Wide rows need some for each sensor too.
KEYS = 1_000
KEYS_PER_SENSOR = 16

# Squares and products of numbers up to this size stay far from overflow.
MAGNITUDE = 1e15
SMALLEST_VARIANCE = 1e-24
# From here up, a variance is a user's way of saying "unused" or "unknown".
UNUSED_VARIANCE = 1e15
# Times are 64-bit counts of nanoseconds.
SECONDS = 9e9
# In seconds.
SHORTEST_PERIOD = 1e-6
# How far a reading's own time may be from its step's, in seconds.
DELAY = 1e6
