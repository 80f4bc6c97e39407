"""The integrators' numerical tolerances, depths, limits and batch sizes.

A depth d follows an integrand until it has fallen to exp(−d) of its peak, which leaves a relative error of
about that size. A number `AT_ONCE` bounds the memory of one pass. A step is in standardised units. Constants
that are only part of a formula stay with it.
"""

# Normal models

NORMAL_ECME_STEPS = 3  # taken from each start, before Newton's method
LEAST_STARTING_VARIANCE = 0.02  # of any combination of the effects, over σ², in a start from moments
FEW_GROUPS = 60  # below this a second maximum, usually on a boundary, is common enough to look for
MANY_ROWS = 20_000  # above this a maximum that is far from singular is not verified by a second Hessian
FAR_FROM_SINGULAR = 0.05  # the least diagonal entry of L at such a maximum, over σ
RICH_STRUCTURE = 20  # parameters; a richer error structure starts from its moments, near its one maximum
PRECISE_EFFECTS_RATIO = 1e5  # with several factors, larger effects over σ cost the likelihood its decimals
WHITENED_ENTRIES = 20_000_000  # the most that the whitened Z of correlated errors may hold,
WHITENED_ENTRIES_PER_ROW = 100  # and how many more each row allows

# Sparse factorisations

MAX_TAIL = 10_000  # effects in the dense tail; each matrix of this order takes 0.8 GB
MAX_PAIRS = 40_000_000  # listed pairs of links, of 16 bytes each
EXTRA_PAIRS_PER_ENTRY = 10  # of Z'Z, so that size alone never rules out a nested design
BLAS_DENSITY = 0.1  # above this share of non-zeros, a dense product beats a sparse one
BORDER_CELLS_AT_ONCE = 1 << 20  # levels × columns of a dense border
PREDICTION_CELLS_AT_ONCE = 1 << 22  # new rows × the effects that they reach

# Scale mixtures

RATIO_DEPTH = 18.0  # of the integral over log v = log(W_b / W_e)
RATIO_DEPTH_MARGIN = 2.0  # added to it for the first window, so that few groups need a second
RATIO_MODE_STEPS = 4  # of the fixed-point iteration that brackets the integrand's modes
RATIO_WINDOWS = 6  # the most that are tried, each wider than the last
MOST_RATIO_NODES = 4000  # for one group
FARTHEST_LOG_RATIO = 200.0  # no window reaches beyond this |log v|
RATIO_INSIDE_LIMIT = 1e-6  # at the normal limit, the scores for two separate df are taken at this 1/df
ROUGH_DEPTH_SHARE = 0.45  # of every depth, where a rough likelihood will do,
SCOUTING_DEPTH_SHARE = 0.3  # and where it only has to show the way to each maximum
STACKED_GROUPS = 2500  # groups × points that are evaluated at once
UNSEEN_EIGENVALUE = 1e-14  # a λ below this is rounding: the group's rows do not see that axis of its effects
WELL_SEEN_EIGENVALUE = 0.01  # a λ below this leaves so much to the prior that E[1/W_b] needs its own nodes
FAR_OUTSIDE_SKEW = -1e4  # past this ξ, a normal tail leaves |T| no variance that rounding would not swamp
POSTERIOR_MEAN_STEP = 1e-5  # relative, in the residuals, for the slopes of the effects' posterior mean

# Point masses

MASS_RIDGE = 1e-9  # keeps the normal equations invertible for a mass that holds no group
SINGLE_PRECISION_RIDGE = 1e-6  # the same against the rounding of single precision, as a share of the diagonal
SINGLE_PRECISION_VARIANCE = 5e-4  # a smaller share of the response's variance would be lost in its rounding
MASS_CELLS_AT_ONCE = 60_000  # candidates × masses × groups
LINKED_MASS_CELLS_AT_ONCE = 40_000  # candidates × masses × rows, under a law with a link
LINKED_MASS_RIDGE = 1e-3  # on its Newton steps, which slows a mass that is running off to infinity
MOST_OWN_EFFECT_STEPS = 10  # of Newton's method, to each group's own effects under such a law
MOST_GRAM_ENTRIES = 5e6  # every group's [X y]'[X y] is kept if together they have fewer entries
MOST_MASS_DERIVATIVES = 2e6  # masses × columns × groups or rows. With more, the Hessian is differenced
MASS_CURVATURE_STEP = 1e-6  # for differences of a density's slope, as a share of its width
MOST_MASS_SITES = 60  # groups whose own effects are tried as the place of a new mass
MOST_MASSES_SEARCHED = 30  # when their number is not given;
SIZES_WITHOUT_GAIN = 3  # that search ends so many sizes beyond the best, or one fewer if they are far behind
SURVEY_SHARE = 0.25  # of a round's proposals, that it gives every size;
CONTENDING_SIZE = 4.0  # those whose criterion is then this close to the best are searched in full,
OUTSIDE_CHANCE = 12.0  # and those this close get a second small round
MOST_PROPOSAL_ROUNDS = 12  # for one size
PROPOSAL_CELLS = 9000  # proposals × groups, in one round
PROPOSAL_ROW_CELLS = 15_000  # proposals × rows, under a law with a link; twice that with several effects
FEWEST_PROPOSALS, MOST_PROPOSALS = 12, 96  # whatever those allow
PROPOSALS_PER_REPEAT = 50  # in each round of a search that further starts add
OVERSHOOT = 0.7  # the share by which the steps of a race are lengthened
STEPS_TO_RANK = 3  # the finalists of a race, where that is all that is asked
PROPOSAL_GAIN = 1e-3  # by which a proposal must beat the best so far
NEAR_MISS = 0.5  # one that ends further behind is not polished,
NEAR_MISS_AT_OTHER_TAILS = 3.0  # or this far, if the race had other tails than the polish will
MANY_MASSES = 4  # from here on, one fruitless round proves too little
MERGING_LOSS = 1e-6  # the log-likelihood that merging two masses may cost
DISTINCT_MASSES = 3.0  # a merger is not tried if it moves the rows by a greater sum of squares, over σ²

# Quadrature. A tolerance bounds the difference in a group's log-likelihood between its last two rules, of
# which the finer is used. Those that are dicts go by the number of effects.

SEARCH_TOLERANCE = {1: 1e-4, 2: 3e-3, 3: 1e-2}
FINAL_TOLERANCE = {1: 5e-6, 2: 3e-4, 3: 2e-3}  # for the value that is reported, and for posteriors
ROUGH_TOLERANCE = 0.05  # for ranking starts
MANY_INTEGRALS = 1000  # from so many groups on, a search starts with the smallest rule
ROUGH_DRIFT = 2.5  # a factor on how far a rough grid serves
LAST_USE_DRIFT = 1.6  # a further one, for the point after which a steering grid is dropped
UNCHECKED_DRIFT = 3.0  # posteriors that lie farther from their peaks' normal laws get a checked grid
UNRESOLVED_SHARE = 0.003  # of the search's tolerance: a gain that is too small to pursue
UNPURSUED_GAIN_PER_GROUP = 1e-6  # the same for the last steps, on the reported value,
UNPURSUED_GAIN = (1e-4, 1e-2)  # within these limits
TRUSTED_GAIN_PER_GROUP = 4e-6  # a last step that promises less is not checked, if that exceeds LAST_STEP_GAIN
RECENT_POINTS, RECENT_ROWS = 12, 100_000  # the most that a search remembers, and their rows in all
TOTAL_TOLERANCE = 0.5  # with many groups, that value uses this over their number,
LEAST_TOLERANCE = 2e-5  # down to this
DOUBTFUL_LOGLIK = {1: 0.03, 2: 0.1, 3: 0.1}  # a fit whose unsettled groups may add up to more says so
QUADRATURE_JITTER = 0.05  # the most that a new grid may seem to change the log-likelihood
MOST_RULE_NODES = {1: 5000, 2: 60_000, 3: 250_000}
NEGLIGIBLE_NODE = 1e-9  # the weight below which a corner of a Gauss–Hermite product is dropped
NEGLIGIBLE_PIECE = 1e-8  # the share of a group's likelihood below which a peak or a node of W is dropped
SHARED_W_DEPTH = 15.0  # of the sum over a W that a censored group's errors share
SHARPEST_SHAPE = 1e9  # stands for the infinite λ of a law that is cut off,
SHARPEST_RESOLVED = 300.0  # and beyond this one, a grid cannot tell it from such a law
MILD_SHAPE = 2.0  # a law with a smaller λ has no edge to align a grid with
CROWDED_EDGE = 1.2  # a posterior SD times λ, above which nodes crowd about the edge
STEEP_CLIFF = 0.35  # rows' cliffs that are narrower, in a normal approximation's SDs, get their own rules,
FARTHEST_CLIFF = 40.0  # if, with two effects, they lie within so many of those SDs,
BEYOND_CLIFF_RULE = (1e-5, 1e-5, 1e-3)  # and the rules' ends hold less of every group, at some reach
NEAR_CLIFF = 8.0  # a posterior that lies more SDs from its cliff gets a finer rule
ROUGH_STRETCH = 1e-4  # the share of a group below which a rough grid drops a stretch of its cliffs
MOST_CLIFF_CROSSINGS = 3_000_000  # pairs of rows in one group, over a chunk
SLIGHT_PRECISION = 6.0  # of a posterior, over the prior's
GREATEST_CANCELLATION = 1e4  # the same, on average, for Louis's formula to serve
CURVATURE_STEP = 1e-7  # in η, for the rows' curvatures in that formula
RESPONSE_INFORMATION_STEP = 1e-5  # in the parameters that it leaves out
SLOPE_STEP = 1e-3  # for a row's curvature, in the width of its likelihood
MOST_PEAK_STEPS = 12  # of Newton's method, to a peak;
MOST_CONCAVE_STEPS = 60  # more for a log-concave law, whose exponential wall is descended one unit at a time
PEAK_HALVINGS = 14  # of a step, where those have not settled
PEAK_TOLERANCE, ROUGH_PEAK_TOLERANCE = 0.3, 0.8  # a step, in the peak's widths, that is the last
FEW_PAIRS = 5000  # with fewer rows, a call to their law costs more than its arithmetic
PEAK_STARTS = 5  # of each kind, in the search for further peaks
MOST_PEAKS = 4  # that a group keeps,
DISTINCT_PEAKS = 3.0  # which lie at least so many widths apart
WILD_MISFIT = 3.0  # a row this far below its best log-likelihood may have a peak of its own,
OUTLYING_WEIGHT = 0.3  # and so may the prior, if it gives the effects a lower weight
WILD_INFLATION = 3.0  # even a rough grid looks for such peaks if tails multiply a variance by more
MOST_PLACEMENTS = 6  # of the nodes at a posterior's moments
PLACEMENT_TOLERANCE = 0.3  # a move, in the posterior's SDs, that is the last
GRID_REACH = 0.3  # a grid is not tried at a point that differs by more in any standardised parameter
TYPICAL_DRIFT, GREATEST_DRIFT = 0.2, 0.8  # nor kept if the posteriors have moved by so many of their SDs
ALL_BUT_A_FEW = 0.995  # the quantile that counts as greatest: a few groups are always changing their peak
SEARCH_EFFORT, FINAL_EFFORT = 15.0, 150.0  # the most work in a round of refinement, over that of the first,
LEAST_COUNTED_CELLS = 20_000  # which counts as at least so many rows × nodes
QUADRATURE_ROWS_AT_ONCE = 25_000
QUADRATURE_CELLS_AT_ONCE = 250_000  # rows × nodes

# The last steps of a search, on the value that is reported

MOST_CORRECTED_STEPS = 30
LAST_STEP_GAIN = 0.01  # a step that promises less is taken on trust, and is the last,
TRUSTED_STEP = 0.1  # if it is shorter than this share of each parameter's scale
NEGLIGIBLE_GAIN = 1e-5  # one that promises less than this is not taken
CORRECTED_CONVERGENCE = 0.02  # a climb has converged if its last step promised less

# Importance sampling

SAMPLING_WORK = 2e7  # evaluations of a row that the default number of draws aims at,
DRAWS_BY_GROUP, DRAWS_OF_FACTORS = (1024, 16_384), (200, 4000)  # within these limits
SAMPLED_W_DEPTH = 12.0  # of the sum over a W that a group's errors share,
TYPICAL_W_NODES = 30  # which has about so many nodes
UNFELT_DIRECTION = 1e-5  # a direction of the effects this much smaller than the rest is left at its prior

# The p-values of Mahalanobis distances

DISTANCE_DEPTH = 11.0  # of the sums over mixing variables
DISTANCE_NEGLIGIBLE_SHARE = 1e-5  # of the p-value so far; a lighter node ends the walk along log v
DISTANCE_LONGEST_STEP = 0.7  # of that walk
DISTANCE_EXACT_NODES = 40  # at which the saddlepoint formula is corrected by a contour integral
SADDLEPOINT_NEWTON_STEPS = 4  # to that formula's saddle point
CONTOUR_BISECTIONS = 16  # to the saddle point of a contour integral
CONTOUR_SADDLE_REACH = 48.0  # how far they look to each side, on a logarithmic scale
CONTOUR_STEP = 0.3  # of the trapezoid rule along the contour
MOST_CONTOUR_STEPS = 120
CONTOUR_TOLERANCE = 1e-6  # a term below this share of the sum is the last
CONTOUR_RISE = 1.2  # if a term exceeds an earlier one by this factor, the contour is bent the other way

# Predictive laws

ESTIMATE_STEP = 1e-6  # in standard errors, for the slopes of a forecast in the estimates
ROW_ESTIMATE_STEP = 0.01  # the same where the likelihood reads single rows
FORECAST_DRAWS = (512, 2048)  # of such a model's effects, for a group with one effect and with more
FORECAST_ROWS_AT_ONCE, FORECAST_CELLS_AT_ONCE = 200, 500_000  # its new rows, and those times the draws
NEGLIGIBLE_TAIL_SHARE = 1e-5  # of a tail's probability; lighter components are left out of its quantile
GROUP_QUANTILES_AT_ONCE = 500  # new rows, with random effects
MARGINAL_QUANTILES_AT_ONCE = 2000  # new rows, without them
SERIAL_PAIRS_AT_ONCE = 500_000  # of a new row and a past row of its series
QUANTILE_TOLERANCE = 1e-7  # in normal scores
MOST_QUANTILE_STEPS = 200  # of the secant method
LONGEST_QUANTILE_STEP = 2.0  # in asinh of the standardised response
WEDGE_DEPTH = 17.0  # of the integral over a wedge of a bivariate t law
WEDGE_NORMAL_DF = 1e14  # stands for an infinite df in that integral
WEDGE_NEAR_ZERO = 1e-12  # an edge nearer to the centre is moved out to this distance
NEGLIGIBLE_COMPONENT = 1e-10  # the probability below which a normal component is dropped
COMPONENT_PLACE_BIN = 0.15  # components are merged within this width, in asinh of the standardised mean,
COMPONENT_SCALE_BIN = 0.2  # and this one in log scale

# Sums over the law of η, for responses with a link

SHIFT_BIN, SHIFT_CORE = 0.25, 16.0  # the width of a bin of η, and how far out the bins keep it
SATURATED_SHIFT = 50.0  # beyond it, and the size of η itself, one bin will do for a forecast
FINEST_SHIFT_BIN = 1 / 64  # of the spread of η, for the limits of a forecast
NEGLIGIBLE_SHIFT = 1e-40  # a probability that not even exp 2η makes count
NEGLIGIBLE_VARIANCE_SHARE = 1e-12
MOST_NORMAL_SHIFTS = 2000
POPULATION_ROWS_AT_ONCE = 2000
EXPONENTIAL_MEAN_DEPTHS = (30.0, 60.0)  # of two sums over a mixing law's nodes for E[exp z'b],
EXPONENTIAL_MEAN_TOLERANCE = 1e-4  # whose logs must agree within this
FAR_SHIFT = 30.0  # in η, where a level's log-likelihood falls at its final rate
SHARED_EFFECT_POINTS = 2**13  # of the Sobol' net for covariances between rows
HERMITE_TERMS = 8  # of their series in the correlation of normal effects

# Expectation propagation. A change in a site is measured in units of its marginal.

SWEEP_FALL, DIFFERENCE_FALL = 0.03, 4e-3  # sweeps end once the greatest change has fallen by such a factor,
TIGHTLY_SETTLED, LOOSELY_SETTLED = 1e-8, 5e-3  # as long as it then lies between these
FRESHLY_SETTLED = 1e-6  # at a first point, and at one about which differences are taken
ROUGHLY_SETTLED = 2e-2  # where a rough likelihood will do
MIRROR_SLACK = 25.0  # times that of its first end, the change allowed at the other end of a difference
TOLERABLE_CHANGE = 0.05  # in sites that never settle
MANY_SITES_ROOT = 20.0  # with more sites than its square, a few slow ones count for less
MOST_SWEEPS, IDLE_SWEEPS = 120, 20  # in all, and in a row without progress
DAMPING, GENTLE_DAMPING, STRONGEST_DAMPING = 0.7, 0.2, 0.02  # the share of its step that a site takes
UNDAMPED_CHANGE = 0.5  # sites that start nearer than this begin with a whole step
EXTRAPOLATED_CHANGE = 0.1  # below this, Anderson's method extrapolates
ANDERSON_MEMORY = 5  # from so many sweeps
WILD_TRIAL = 10.0  # a point this far below the best does not lend its sites to the next
SITE_FLOOR = 0.15  # the share of its weight that a discounted row or level keeps as its site's precision
LEAST_LEVEL_PRECISION = 1e-3  # of a level's site, whatever its weight
MOST_LEVEL_GAIN = 8.0  # in log-likelihood, that a level's cavity may promise
LEVEL_DEPTH = 12.0  # of the sum over a level's mixing variable
SWEPT_W_DEPTH = 11.0  # of that over a W that the errors of a censored group share
LEVEL_CELLS_AT_ONCE = 30_000  # levels × nodes

# The correction to expectation propagation

NEARLY_SETTLED = 2e-3  # a change in the sites that the corrected value and its gradient hardly feel
LEAST_LINK_SHARE = 0.125  # of its rows, for a level's site to join a region of a factor that crosses it
MOST_SHARED_DIRECTIONS = 3  # of a region's t, unless one factor alone has more effects
UNSEEN_COLUMN = 1e-10  # a smaller share of Z'Z's largest eigenvalue is rounding
SHARED_RIDGE = 1e-7  # of the trace of the shared coefficients' covariance, which may be singular
LEVEL_MEAN_RIDGE = 1e-5  # of the prior precision, in the regression of a level's η on its loads
KEPT_PRIOR_SHARE = 0.5  # of the most precision that a crossed level could keep without its rows' sites
RESTRAINING_STEPS = 6  # towards the loadings that leave it so much
SKEW_EDGE_BLUR = 0.006  # the share of its variance that a skew level keeps, whatever t is
WEAK_DEPENDENCE = 0.03  # a nested cell of whose variance t explains less is not integrated given t
GRID_BEND = 3.0  # nodes are evenly spaced for about this many SDs, and spread out beyond
GRID_STEPS_AND_RADII = {  # by dimension, for each grid in turn, before the bend
    1: ((1.0, 4.1), (0.5, 8.1), (0.2, 11.1), (0.06, 14.0), (0.02, 12.0)),
    2: ((1.0, 4.2), (0.55, 6.7), (0.3, 9.1)),
    3: ((1.2, 4.4), (0.75, 6.1)),
}
FINEST_GRID_BLUR = 2e-4  # rounds an edge of the rows' law to about the finest step
CHECKING_WAVE = 2.2  # its length, in steps
NESTED_STEPS_AND_RADII = (  # of a region's grid, and of that of its nested cells
    ((1.0, 5.1), (1.0, 4.1)),
    ((0.7, 6.4), (0.7, 5.0)),
    ((0.5, 8.1), (0.6, 6.7)),
    ((0.2, 9.1), (0.6, 6.7)),
)
SHARP_CELL_STEP_AND_RADIUS = (0.2, 6.0)  # of the cells' last grid, if their law is all but cut off:
SHARP_CELL = 0.14  # that is, if less than this share of its scale lies across its edge
CELL_GRID_TOLERANCE = 3e-3  # a cell's grid is refined if cruder forms of it differ by more
NESTED_EDGE_TOLERANCE = 5e-4  # as GRID_EDGE_TOLERANCE, for these costlier grids
TAPER_REACH = 8.0  # in SDs, of the integral over a part of a level
SHARP_EDGE = 0.3  # a skew law's edge is sharp if its squared width is less, in the variance that t explains;
EDGE_REACH = 4.0  # if it also lies within this many SDs,
EDGE_STEP = 0.2  # then a grid with a longer step is not tried
SOBOL_COUNTS = (256, 2048)  # of the grids in more dimensions,
SOBOL_WIDTH = 1.1  # whose points have this SD before the bend
GRID_STEP_TOLERANCE = 2e-3  # a region is done if cruder rules differ by less,
GRID_EDGE_TOLERANCE = 3e-5  # and the outermost nodes add less than this
CORRECTION_CELLS_AT_ONCE = 50_000  # members × nodes
CORRECTION_STEP = 1e-6  # for the differences of the normal model
NO_RIVAL_WITHIN = 0.5  # a rival within this fall of the first maximum, by its curvature, is no rival
BOUNDARY_SLACK = 1e-3  # a boundary that costs less of the corrected value is reported exactly,
BOUNDARY_REACH = 0.3  # and one that costs more of the plain value is not tried
NEGLIGIBLE_CORRECTION = 0.03  # if the regions' sizes add up to less, the plain score serves
SHARP_ROW = 0.1  # but needs better settled sites if a row is narrower than this, over a change that matters
RIVAL_REACH = 1.0  # a point whose corrected value is further below the best is not climbed from
MOST_FRESH_STARTS = 3  # of the sites, if fresh ones do not agree with those of the climb,
SAME_FIXED_POINT = 0.03  # to within this in the corrected value
NESTED_ACCURACY, CROSSED_ACCURACY = 0.1, 0.3  # a fit says so if its error may be larger
# The share of a layer's correction by which it may be wrong, as measured against brute force.
LEAST_DOUBT = 0.002
SKEW_DOUBT = 0.03  # where an edge is blurred
CROSSED_DOUBT = 0.05
CROSSED_EDGE_DOUBT = 0.3  # where the errors have a sharp edge,
SHARP_ROWS = 0.1  # on which less than this share of the rows lies
FACTORISED_CELLS_DOUBT = 0.35  # where the members of a nested cell are taken to be independent given t
UNCORRECTED_DOUBT = 0.01  # for each group with several censored rows, where there is no correction
