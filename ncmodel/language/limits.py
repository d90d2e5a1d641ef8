"""What one model file may ask for. Each limit is checked before the work or the memory is spent."""

MODEL_BYTES = 10_000_000
TOKENS = 2_000_000
BRACKET_DEPTH = 200
EVALUATION_DEPTH = 2_000  # operators and calls within each other, through every `def`
STEPS = 5_000_000  # names, numbers, operators and calls, with every loop and `def` written out

# Arithmetic on constants. Both grow with the data that the model has read, so large data stays usable.
CONSTANT_ENTRIES = 25_000_000
CONSTANT_WORK = 250_000_000  # entries computed in all
WORK_PER_DATA_ENTRY = 100
PRODUCTS_PER_ENTRY = 50  # a matrix product does this many multiplications in the time of one entry

VARIABLE_ENTRIES = 50_000_000  # all variables together
LOW_RANK_ENTRIES = 100_000_000_000  # one matrix, in a model that penalises singular values
LOW_RANK_SIDE = 10_000_000
DIMENSIONS = 32

DATA_BYTES = 2_000_000_000  # of a file, and of an array once unpacked
FREELY_UNPACKED_BYTES = 200_000_000  # past this, an array may be at most COMPRESSION times its packed size
COMPRESSION = 100
WORKBOOK_BYTES = 500_000_000  # once unpacked; its cells are held as text, at several times this size
FREE_WORKBOOK_BYTES = 50_000_000  # past this, it may be at most COMPRESSION times its packed size
SHEET_CELLS = 20_000_000  # empty ones included, up to the last filled cell of each row
SHEET_ROWS = 1_048_576  # as in Excel
TABLE_COLUMNS = 1_000_000
SPARSE_SIDE = 50_000_000
