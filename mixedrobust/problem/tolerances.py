"""The numerical tolerances and batch sizes with which rows are standardised and summarised.

A number `AT_ONCE` bounds the memory of one pass. Constants that are only part of a formula stay with it.
"""

# Summaries of groups

STRUCTURE_STEP = 1e-5  # for the score of the error structure, where it has no closed form
SPANNED_IN_GROUP = 1e-22  # the share of a column's sum of squares below which the earlier columns span it
CANCELLING_SQUARES = 1e-2  # a sum of squares below this share of its terms is computed again from the rows
MOST_JACOBI_SWEEPS = 12  # of the rotations that make a group's axes orthogonal
JACOBI_TOLERANCE = 1e-13  # a sweep is the last if no squared cosine between two axes was larger
COMPRESSED_CELLS_AT_ONCE = 1 << 20  # rows × columns of the long groups that are replaced by triangles
