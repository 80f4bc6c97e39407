"""The laws' numerical tolerances, depths, limits and batch sizes.

A depth d follows an integrand until it has fallen to exp(−d) of its peak, which leaves a relative error of
about that size. A number `AT_ONCE` bounds the memory of one pass. A step is in the coordinates of θ.
Constants that are only part of a formula, and the ranges of parameters, stay with their laws.
"""

# Mixing laws

MIXING_DEPTH = 16.0  # of a sum over a mixing law's nodes, unless its caller asks for another
ATOM_DEPTH = 14.0  # of the nodes that turn a mixing law into a finite mixture
NODE_CELLS_AT_ONCE = 120_000  # nodes × groups
IDLE_NODE_CELLS = 5000  # so many cells that no group needs cost less than one more batch
NEAR_NORMAL_LIMIT = 0.01  # EM cannot leave the limit from a start this close to it
MOST_MIXING_NODES = 2000  # for one group
FARTHEST_LOG_W = 200.0  # no node lies beyond this |log W|
FLATTEST_GAMMA_SHAPE = 0.25  # the least shape of a gamma law whose tail is followed
WINDOW_BISECTIONS = 34  # to the peak and the ends of an integrand
WINDOW_SLOPE_STEP = 1e-7  # in log W, to tell on which side of that peak a point lies
AT_NORMAL_LIMIT = 1e-7  # a coordinate this close to the normal limit is on it
INSIDE_NORMAL_LIMIT = 1e-5  # the step off that limit which gives the score there
LOG_DENSITY_STEP = 1e-3  # of the distance to that limit, or of 1 if that is less, for a density's slopes
HALF_NORMAL_MEAN_STEP = 1e-4  # for the slopes of the mean by which a skew law is centred
TINY_EPS = 1e-3  # below this 1/df, the slow log1p and expm1 are needed to keep the digits of a score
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

# Response laws

RESPONSE_STEP = 1e-5  # for the derivatives of a log density that has no closed form for them
# The log of a mean or a chance is held within this, so that a slope stays far below 1 over the least weight
# that `normalised` gives a node.
FARTHEST_EXPONENT = 100.0
INFINITE_LOG_DISPERSION = 25.0  # a size or a precision with this log is infinite
PLATEAU_LOG_DISPERSION = 7.0  # from beyond this one, a climb may not find its way back
RISING_SERIES_STARTS = 2000.0  # from here on, Stirling's series gives a rising factorial
LATTICE_POINTS_AT_ONCE, MOST_LATTICE_POINTS = 32, 1_000_000  # of a sum over a discrete response,
NEGLIGIBLE_LATTICE_TAIL = 1e-9  # which ends when so little probability is left
TILTED_ERROR = 3e-7  # that a rule may make in the log of one row's likelihood against its cavity
NARROW_CAVITY = 0.02  # a variance below which three nodes about the cavity's mean are tried first;
CAVITY_RULES = ((7, 0.1), (16, 0.4))  # then so many, up to this variance over the row's squared width;
# then so many about the tilted mode, which reach out for so many of the tilted law's widths
TILTED_RULES = ((25, 14.0), (51, 25.0), (121, 50.0), (401, 200.0))
# A binary row with the logit link is that accurate on so many nodes, up to this variance of its cavity.
LOGIT_RULES = ((3, 0.028), (6, 0.28), (10, 0.7), (20, 2.0), (40, 4.1), (80, 8.3))
MOST_TILTED_MODE_STEPS = 30  # of Newton's method, to that mode
TILTED_MODE_TOLERANCE = 0.1  # a step in those widths that is the last
TILTED_CELLS_AT_ONCE = 14_000  # rows × nodes; few enough to stay in the cache
LEAST_CAVITY_VARIANCE = 1e-13
SMOOTH_DENSITY = 1e-5  # a law is refused if finer nodes change log Z by more, as they do at a cusp
ROW_DEPTH = 12.0  # of the sum over the W of one row
FAR_ROW_DEPTH = 20.0  # the same for wild rows, whose nodes must span a far wider range
ORDINARY_DISTANCE, NEAR_DISTANCE = 25.0, 900.0  # rows within each squared distance share their nodes
ROW_CELLS_AT_ONCE = 80_000  # rows × nodes; few enough to stay in the cache
SKEW_CELLS_AT_ONCE = 24_000  # the same for skewed errors, whose sum keeps more such arrays
CLIFF_SHARE = 0.25  # a short side that falls within this share of the errors' width is a cliff
ROW_TABLE_STEP = 0.01  # of a table of a row's likelihood, in asinh of the standardised residual
UNTABULATED_NODES = 4  # a W with no more nodes than this needs no table
CENSORED_DRAWS = 20_000  # errors among which a censored row finds one within its bounds
DISCOUNTED_WEIGHT = 1e-4  # once σ has collapsed, a row or a group that weighs less is not fitted exactly

# Skewed laws

HALF_NORMAL_SLICES = 32  # normal components that stand for a half-normal variable,
HALF_NORMAL_REACH = 5.0  # which is followed this far
EXPONENTIAL_SLICES, EXPONENTIAL_REACH = 80, 16.0  # the same for an exponential one
SHORT_TAIL_DISTANCE = 16.0  # the squared distance beyond which a skew-normal's left tail is integrated,
SHORT_TAIL_NODES = 10  # on so many nodes
LEAST_TABULATED_DIFFERENCE = 1e-5  # an interval with a smaller share of its tail is summed afresh
HAZARD_FRACTION_STARTS = 30.0  # from here on, five terms of its continued fraction give the normal hazard
NEGLIGIBLE_SHAPE = 1e-8  # an ex-Gaussian law with less is normal to rounding

# Any law

NEGLIGIBLE_RECIPROCAL = 1e-9  # below this 1/df the normal limit is exact to rounding
LAWS_AGREE = 1e-4  # the relative difference allowed between two statements of one law, when it is registered
REGISTRATION_DRAWS = 4000  # with which its draws are then compared with its density
