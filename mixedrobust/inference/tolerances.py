"""The numerical tolerances and limits of inference.

A step is in the standardised coordinates of θ unless it says otherwise. Constants that are part of a
statistical method, such as the blend's, stay with it.
"""

# Matrices

NULL_EIGENVALUE = 1e-14  # as a share of the largest
NULL_SINGULAR_VALUE = 1e-9  # likewise
SPANNED = 1e-6  # a singular value, over the largest, below which directions add nothing to a span
RECODING_ROUNDING = 1e-9  # the share of a column that rounding may leave outside the span of others
ROWS_AT_ONCE = 500  # contrasts whose covariance is formed together
ENTRIES_AT_ONCE = 200_000  # in a stack of clusters' matrices

# The information matrix. Its eigenvalues are those at unit diagonal.

INFORMATION_STEP = 1e-3  # as a share of each parameter's scale
ONE_SIDED_SHARE = 2e-3  # of that step. With many groups, one side does as well at half the cost
LARGE_CORRECTION = 3e-3  # for each level. With less, an approximation's own errors are within about 2%
CORRECTED_INFORMATION_STEP = 0.03  # for the slopes of a larger correction, as a share of each scale
WEAK_CURVATURE = 1e-4  # an eigenvalue that the first differences do not resolve
WEAK_ONE_SIDED_CURVATURE = 2e-3
SECOND_PASS_STEP = 0.01  # in standard errors, along the axes that the first differences found
SECOND_PASS_FLOOR = 1e-12  # for the eigenvalue that sets such a step
FLAT_CURVATURE = 1e-6  # an eigenvalue that counts as zero
HOPELESS_ERROR = 1e3  # a standard error that counts as infinite
FLAT_SHARE = 1e-2  # of a function's slope. With more along a flat direction, it has no standard error
TERM_STEP = 1e-6  # for the slopes of the reported terms, as a share of each parameter's scale

# Users' functions: the steps that numdifftools chooses among, each half the last

LONGEST_DERIVE_STEP = 1e-2  # in standard errors
DERIVE_STEP_FLOOR = 1e-7  # for that step, as a share of the estimate, which keeps the rest above rounding
DERIVE_STEPS = 15
BOUNDARY_PROBE = 0.01  # the relative change that shows whether an output depends on a term without an error

# Degrees of freedom

SENSITIVITY_STEP = 1e-4  # as a share of each parameter's scale
EQUAL_DF = 1e-6  # a relative difference
STRAIGHT_STEP = 3e-3  # a relative change in V
TANGENT_STEP = 1e-5  # for the slope of V in the errors' parameters
UNRESOLVED_INFORMATION = 1e-7  # an eigenvalue of the expected information, over the largest
UNRESOLVED_MOVE = 1e-4  # the same where several moves in θ, such as skewness and scale, change V alike
TRIAL_VARIANCE = 1e-4  # of an effect that is estimated at zero, as a share of what one row can resolve
MOST_CORRELATION_ENTRIES, SHORT_SERIES = 2e7, 50  # in R, beyond those of series that are that short
ROW_INFORMATION_STEP = 0.05  # as a share of a change in η that matters to a row
LEAST_ROW_INFORMATION = 1e-10  # on η, which keeps a working variance finite
NEGLIGIBLE_VARIANCE = 1e-12  # that of a true effect's error, over that of the common effect
TYPICAL_ROWS, DISPERSION_STEP = 200, 1e-3  # for the variance's slope in the log dispersion
LEVELS_TO_SPARE = 250  # for each fixed effect. With more, REML would move a standard error by under 0.2%

# Sandwiches

CLUSTER_INFORMATION_STEP = 1e-3  # in standard errors
FITTED_EXACTLY = 1e-9  # one less a leverage
ESTIMABLE_SHARE = 1e-6  # of a contrast's length, that rounding may leave along a direction that is lost
LARGEST_DENSE_CLUSTER = 64  # rows of a cluster whose V is formed
LANCZOS_SPANNED = 1e-10  # the relative length of a new vector that adds nothing
LANCZOS_SETTLED = 1e-7  # a relative change in the cluster's terms
MOST_LANCZOS_STEPS = 120

# Estimates without each group

MOST_GROUPS_REFITTED = 30  # with more, an expansion replaces most refits
EXPANSION_STEP = 0.1  # in standard errors, as is the next
EXPANSION_ERROR = 5e-4
MOST_EXPANDED_LEVERAGE = 0.2  # a group's share of the information in any one direction
EXPANSION_ITERATIONS = 4
OFF_BOUNDARY_STEPS = (0.01, *(n / 4 for n in range(1, 41)))  # in the parameter's own scale
PLATEAU_CHANGE, OFF_PLATEAU_CHANGE = 1e-7, 1e-2  # in log-likelihood

# Profiles

PROFILE_GRADIENT_STEP = 1e-7  # as a share of each parameter's scale
ABOVE_DF_FLOOR = 1e-10  # a relative margin. On the floor itself, correlations are undefined
MOST_PROFILE_POINTS, MOST_PROFILE_STEPS = 30, 200  # for a limit, and in the climb to a point
PROFILE_GAIN = 1e-7  # in log-likelihood, at which a climb stops
CLOSE_TO_CUTOFF = 0.01  # in the root of the deviance; one more Newton step, which needs no climb, squares it
NARROW_BRACKET = 0.02  # as a share of the distance from the estimate, as is the next
PENALTY_WIDTH = 0.05
AT_EDGE = 1e-6  # of a term's range, on its working scale
ENDLESS_PROFILE = 1e4  # first steps, after which a profile that is still flat is taken never to fall
LEVEL_STRIDE, LEVEL_DEVIANCE = 2.0, 1e-4  # it is also level if so long a stride changes the deviance less
FAR_STRIDE = 10.0  # after which a dispersion that meets its bound is taken to be on its way to infinity
ABOVE_MAXIMUM = 0.01  # in log-likelihood; ten times that if it is approximate
OFF_SADDLE = 0.01  # as a share of the errors' scale

# Means and residuals of responses with a link

SMOOTH_ESTIMATE_STEP = 1e-3  # for the slopes of a mean, as a share of each parameter's scale
MEAN_SLOPE_STEP = 3e-3  # in η, for its slope in a covariate
LOST_TAIL = 1e-12  # a probability that one less the distribution function cannot give
TAIL_STEP = 1e-4  # for the slope of the log density out there, as a share of the residual

# Tests

SAME_RESPONSE = 1e-12  # a relative difference
SAME_STATISTIC = 1e-6  # a difference between likelihood-ratio statistics
SAME_DISTANCE = 1e-9  # a relative difference between a group's distance and a simulated one
SAME_DISCRETE_DISTANCE = 1e-3  # the same where ties are common, and effects are predicted by quadrature
MISSED_MAXIMUM = 1e-3  # a likelihood-ratio statistic this far below zero
UNMATCHED_PATTERN = 1e-11  # the share of a squared covariance pattern that rounding may leave
DEPENDENT_PATTERNS = 1e-12  # an eigenvalue of their inner products, over the largest
ZERO_VARIANCE = 1e-7  # over the largest
TRIAL_DIRECTIONS = 20  # in which a smaller model's covariance must be one of the larger's

# Multiple comparisons

QUANTILE_NODES = 5  # df at which a critical value is computed; between them it is interpolated
DUNNETT_POINTS, DUNNETT_GRID = 2**15, 400  # of the Sobol' net, and of the tables of quantiles on it
BONFERRONI_TAIL = 1e-100  # a p-value below which Bonferroni's bound is taken
CRITICAL_VALUE_ERROR = 1e-4

# A response law that does not suit

CLEARLY_WIDER = 6.6  # the likelihood-ratio statistic that a note needs: p = 0.005 on a boundary
VARIANCE_RATIOS = (1.2, 1.45, 1.9, 3.0, 6.0)  # of a wider law to the fitted one; less does little harm
SPREAD_ROWS = 500  # from which those ratios are worked out
SMALL_COUNT = 10  # the greatest median of whole numbers that get a note if they are fitted as continuous

# Lopsided residuals

CLEARLY_LOPSIDED = 3.0  # the z that a note needs
LOPSIDED_TAIL = 0.05  # the quantiles with this share beyond them measure the tails,
NOTABLE_TAIL_RATIO = 1.2  # and one must lie so many times as far from the median as the other
LOPSIDED_ROWS = 50_000  # the most that are judged
CENTRE_STEPS = 4  # of Newton's method, from the median to the centre of the bulk
WILD_RESIDUALS = 3.0  # their SD over half their interquartile range, beyond which the fit may be tilted
UNTILTING_STEPS = 15  # of reweighted least squares, to take that tilt out
