"""The laws' numerical tolerances, depths, limits and batch sizes.

A depth d follows an integrand until it has fallen to exp(−d) of its peak, which leaves a relative error of
about that size. A number `AT_ONCE` bounds the memory of one pass. A step is in the coordinates of θ.
Constants that are only part of a formula, and the ranges of parameters, stay with their laws.
"""

# Mixing laws

MIXING_DEPTH = 16.0  # of a sum over a mixing law's nodes, unless its caller asks for another
MOST_MIXING_NODES = 2000  # for one group
FARTHEST_LOG_W = 200.0  # no node lies beyond this |log W|
FLATTEST_GAMMA_SHAPE = 0.25  # the least shape of a gamma law whose tail is followed
WINDOW_BISECTIONS = 34  # to the peak and the ends of an integrand
WINDOW_SLOPE_STEP = 1e-7  # in log W, to tell on which side of that peak a point lies
AT_NORMAL_LIMIT = 1e-7  # a coordinate this close to the normal limit is on it
INSIDE_NORMAL_LIMIT = 1e-5  # the step off that limit which gives the score there
LOG_DENSITY_STEP = 1e-3  # of the distance to that limit, or of 1 if that is less, for a density's slopes
HALF_NORMAL_MEAN_STEP = 1e-4  # for the slopes of the mean by which a skew law is centred
STIRLING_SERIES_ENDS = 0.02  # the 1/df up to which Stirling's series is more accurate than log Γ

# Correlation structures

CORRELATION_STEP = 1e-5  # for the slopes of the correlations in their raw parameters
CONFOUNDED_SLOPES = 1e-7  # a singular value of those slopes, at unit length, that counts as zero
WHOLE_LAG_ROUNDING = 1e-8  # how far a lag of AR or ARMA may be from a whole number
GRID_ROUNDING = 1e-6  # how far a lag of Toeplitz may be from its grid, in steps
DETERMINED_OCCASION = 2e-3  # an occasion is fitted exactly if the earlier ones leave this share of its SD
SHORT_SERIES = 12  # series up to this length are padded to one length, and longer ones by octave
PATTERN_ENTRIES = 30_000_000  # the most that the matrices of all patterns of times may hold,
PATTERN_ENTRIES_PER_ROW = 200  # and how many more each row allows
MOST_GRID_PER_ROW = 50  # steps in time that an AR(p) may fill in for each row
LONGEST_ARMA_LAG = 100_000  # steps in time over which ARMA's correlations are computed
