"""Limits of size. Each lies above real use: the TLC's largest month has about 25 million trips."""

MAX_BYTES = 8 * 2**30  # of a file, unpacked
MAX_LOADED_BYTES = 2 * 2**30  # of the columns that are read
MAX_WORKBOOK_BYTES = 2**29  # of a workbook's XML, unpacked
MAX_LINE = 2**20  # characters
MAX_COLUMNS = 10_000  # and signals
MAX_ROWS = 50_000_000
MAX_CELLS = 100_000_000  # rows × the columns that are read
MAX_WORKBOOK_CELLS = 10_000_000
MAX_VALUES = 50_000_000  # times × signals of the result

# Real tables pack about tenfold. Whatever unpacks to less than the floor is harmless at any ratio.
MAX_PACKING_RATIO = 200
PACKING_FLOOR = 32 * 2**20
