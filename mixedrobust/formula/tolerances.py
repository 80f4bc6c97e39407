"""How close two numbers must be for a formula to treat them as equal. Sizes are limited in `limits`."""

# Aliased columns: a column's residual on the earlier ones is taken for zero below these.
ROUNDING = 5e-14  # of the sizes of the column and of the terms of its regression
RECORDING = 1e-7  # of its spread, if it came straight from the table and so may have been rounded before

# A new row is estimable if it keeps the relation between the fit's columns to within the sum of these.
ESTIMABLE = 1e-5  # of the dropped column's value and typical size
RELATION_ROUNDING = 1e-11  # of the terms of the relation

# Ranks: a singular value below these is zero.
COVARIANCE_RANK = 1e-6  # among the covariances that a factor's effects can give, with columns of unit length
CONSTRAINT_RANK = 1e-10  # among a hypothesis's equations, scaled so that their largest entries are 1
RECODING_NOISE = 1e-9  # of the largest entry, in the map from one coding of the terms to another

# A user's function works row by row if some rows alone give the same values to within the sum of these.
ROWWISE_RELATIVE = 1e-9  # of each value
ROWWISE_ABSOLUTE = 1e-12  # of the largest

# Censoring
AT_LIMIT = 2e-7  # a value this near a limit, relatively, is on it: single precision keeps no more
MONOTONE_STEP = 1e-6  # the relative step over which a transform of the bounds must rise
MONOTONE_ROUNDING = 1e-12  # the relative fall between neighbouring values that is only rounding

# A transform of the response
FLAT_STRETCH = 1e-6  # of the column's range: a shorter stretch without a rise may be only rounding
JUMP = 1e-4  # of the transform's range: a rise between neighbouring floats that is no longer smooth
SETTLED_SLOPE = 1e-6  # the relative change between two differences at which a slope is taken
USABLE_SLOPE = 1e-3  # the most that it may be, where rounding keeps them from settling
SAME_CURVE = 1e-9  # the relative gap within which it is a line, a log or a logit

RANGE_END = 1e-10  # a:b reaches an end that it misses by less, as in R

# Intervals

ENDS_ROUNDING = 1e-14  # two ends with a smaller relative difference are one exact value
FAR_END = 10.0  # an end that lies so many ranges of the data away says nothing of where its row is
