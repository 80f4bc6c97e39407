"""The numerical tolerances and batch sizes with which rows are standardised and summarised.

A number `AT_ONCE` bounds the memory of one pass. Constants that are only part of a formula stay with it.
"""

# Coordinates, chunks, and the share of the groups on which starts are tried

CHUNK_GROUPS, CHUNK_NUMBERS = 18_000, 1_500_000  # the most that one chunk holds
WORTH_SPLITTING = 0.4  # of a chunk; so much is divided between two threads
PILOT_GROUPS, PILOT_ROWS = 1000, 30_000  # the most that the share aims at
UNSEEN = 1e-8  # it misses a direction of the columns with a smaller share of the largest sum of squares,
WITNESSES = 20  # and then takes in the groups of so many rows that show it
COLLINEAR = 1e-13  # the share of a column's length that the earlier columns must leave

# Summaries of groups

STRUCTURE_STEP = 1e-5  # for the score of the error structure, where it has no closed form
SPANNED_IN_GROUP = 1e-22  # the share of a column's sum of squares below which the earlier columns span it
CANCELLING_SQUARES = 1e-2  # a sum of squares below this share of its terms is computed again from the rows
MOST_JACOBI_SWEEPS = 12  # of the rotations that make a group's axes orthogonal
JACOBI_TOLERANCE = 1e-13  # a sweep is the last if no squared cosine between two axes was larger
COMPRESSED_CELLS_AT_ONCE = 1 << 20  # rows × columns of the long groups that are replaced by triangles

# Single rows

# The probability of so narrow an interval, in standard units, is its width times the density in its middle.
# The difference between two values of the distribution function would be mostly rounding.
NARROW_INTERVAL = 1e-6
MOST_REGRESSION_STEPS = 60  # of a fit without the random terms
MOST_REGRESSION_HALVINGS = 12  # of one such step
REGRESSION_TOLERANCE = 1e-3  # a relative change in the spread, or a gain for each hundred rows
TIED_SHARE = 0.25  # of the rows with one response; more would draw the robust spread to zero
RUINED_SPREAD = 0.1  # a robust spread below this share of that of least squares sets the coordinates
