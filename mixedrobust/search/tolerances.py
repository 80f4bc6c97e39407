"""The search's numerical tolerances and limits. Those that users can set are in `Controls`.

A gain is in log-likelihood, and a step in the standardised coordinates of θ. Constants that are only part of
a formula stay with it.
"""

# Newton's method

HESSIAN_STEP = 1e-5  # for differences of an exact score, as a share of each parameter's scale
APPROXIMATE_HESSIAN_STEP = 1e-3  # the same for an approximate score, whose noise a short step would magnify
APPROXIMATION_SLACK = 0.1  # the gain that an approximate likelihood may miss
FAR_FROM_MAXIMUM = 0.5  # a step that promises more has left the curvature behind
LONGEST_STEP = 1.5  # in any coordinate
MOST_HALVINGS = 25  # of the step, in a line search
MOST_APPROXIMATE_HALVINGS = 8  # the same for an approximate likelihood
# A climb on an approximate likelihood only has to come near, since it is finished on the corrected one.
APPROXIMATE_GAIN = 3e-3  # it stops if the next step promises less,
APPROXIMATE_LAST_GAIN = 0.03  # and the last gained less than this;
MOST_APPROXIMATE_STEPS = 80  # or after so many steps
SUFFICIENT_GAIN = 1e-4  # Armijo's condition: the share of its predicted gain that a step must achieve
STEPS_BETWEEN_RIDGES = 12  # after so many, a climb tries to follow the curved ridges
LOGLIK_ROUNDING = 2e-14  # a gain below this share of the log-likelihood is rounding,
QUADRATURE_ROUNDING = 1e-9  # and one below this share is less than a quadrature's own error
# A gain this small, which a fresh Hessian predicts but no step can find, is rounding or quadrature error.
UNREACHABLE_GAIN = 1e-4
PATIENCE_WITH_SHIFTS = 2  # changes of the value under a climb, after which it takes them for its resolution
NOISY_SHARE, IDLE_STEPS = 0.1, 3  # after a change of this share of the jitter, so many steps may gain nothing
LEAST_CURVATURE = 1e-9  # the floor on the eigenvalues of the information, at unit diagonal
SADDLE_CURVATURE = 1e-5  # such an eigenvalue this far below zero marks a saddle point
# A Hessian still holds after so little gain, if no eigenvalue at unit diagonal is less than that
HESSIAN_LASTS, LASTING_CURVATURE = 0.03, 0.01

# ECM and ECME

EM_REMAINING_GAIN = 1e-3  # they have converged if Newton's step promises less
EM_IDLE_ITERATIONS = 5  # they stop after so many in a row without a gain
EM_HALVINGS = 6  # of an accelerated step, before the plain one is taken

# The end of a climb

SAME_MAXIMUM = 2e-3  # climbs that end closer than this in log-likelihood have reached one maximum
SAME_POINT = 0.3  # and so have those between which the curvature predicts less of a fall
INDISTINGUISHABLE = 2e-7  # a boundary that costs less is reported exactly,
APPROXIMATELY_INDISTINGUISHABLE = 1e-4  # or less than this, if the value carries an error of integration
UNLIKELY_BOUNDARY = 50.0  # a squared z beyond which a boundary is not even tried
COLLAPSED_SPREAD = 2e-9  # σ this far below the response's spread means that the likelihood has no maximum,
STALLED_SPREAD = 1e-4  # and so does this, if a climb gave out there while the likelihood was still rising
RUNAWAY_EFFECTS = 50.0  # for a discrete response, so does an SD this large on the scale of the link
VANISHING_SPREAD = 1e-3  # some rows' σ over the typical one, below which a note says that it is zero
CLOSE_RIVAL = 2.0  # a lower maximum within this of the best gets a note,
DISAGREEMENT = 1.0  # if one of its fixed effects is so many standard errors away

# The search from several starts

FIRST_ECME_STEPS = 2  # from each start, before Newton's method
BRIEF_STEPS = 9  # that every start of a race takes,
ROUGH_GAIN = 1e-4  # and the gain at which its finalists stop on the rough likelihood
FINALISTS = 3  # climbs that are taken to the end,
WITHIN_REACH = 1.5  # if they are no farther behind the leader
STEPS_ON_TRUST = 4  # after so many, a climb is given up if it is out of reach even with
PROMISE_ALLOWANCE = 4.0  # so many times the gain that its next step promises
NEAR_TOP = 5e-3  # the promised gain at which a climb in two stages leaves the rough likelihood
ALL_BUT_SYMMETRIC = 0.3  # errors with a smaller shape are also started on each side of symmetry,
FAR_BEHIND = 10.0  # but not on a side that sets out this far below the best
PLATEAU_SHAPE = 3.5  # beyond this asinh of their shape the likelihood is nearly level, so no start lies there
MILD_INFLATION = 2.3  # tails that multiply a variance by less, as those of t with 3.5 df do, are mild
TAME_GAIN_PER_ROW = 0.03  # if the first heavy tails gain less over normal ones, few rows are wild
WILD_RESIDUAL = 5.0  # times the median residual. If such rows hold more
WILD_SHARE = 0.3  # than this share of what the rows say of a combination of β, a start goes through them
ALL_BUT_REACHED = 0.02  # the promised gain at which other climbs may count a maximum as known
SAME_HILL, WIDE_HILL = 1.0, 8.0  # how far below it they may then stop, with skewness and without
CLOSE_ON_PILOT = 4.0  # maxima this close to the pilot's best are finished on all the groups
FIRM_CURVATURE = 1e-3  # the least eigenvalue, at unit diagonal, of a curvature that carries over to them
NEAR_SINGULAR = 0.1  # a maximum with a smaller SD in some direction, over the spread of a row, is verified
SWAYED_SPREAD = 0.3  # a robust spread below this share of least squares' shows wild groups
HOPELESS_PER_ROW = 0.1  # a start this far behind, for each row, was ruined by wild rows
FURTHER_STARTS = 5  # so many starts or more are tried beside the default search, and fewer in place of it

# Scouts, which climb side by side

SCOUTING_ROUNDS = 25  # the most steps that they try
SCOUTS_TOGETHER = 1.5  # with many groups, two are one if the curvature of each predicts less between them
SCOUTING_REACH = 4.0  # a hill this far behind may still win, once its tails are free;
NESTED_REACH = 6.0  # so may a nested family's maximum that is this far behind the scouts,
OTHER_TAILS = 0.08  # or whose tails differ from theirs by so much in some coordinate

# Steering by rough integrals

STEERING_GAIN, MOST_STEERING_STEPS = 5e-3, 40  # a rough climb ends at such a promise, or after so many steps
STEERING_STEPS_ON_TRUST = 2  # then, if tails are mild, it is given up if it is out of reach even with
PROMISE_FACTOR = 3.0  # so many times the gain that its next step promises
GROUPS_PER_PARAMETER = 4  # with fewer, the groups' scores cannot stand in for the Hessian
WORTH_FINISHING = 2.5  # a rough maximum this far behind, beyond the rough value's error, gets its true value,
TOO_CLOSE_TO_CALL = 0.1  # and one that is this close is climbed to the end
NEAR_BOUNDARY, FAR_BOUNDARY = 0.5, 4.0  # between such falls by the curvature, a boundary gets a rough look,
ROUGH_ERROR_PER_GROUP = 0.01  # which may be off by so much

# Masses that run off to infinity

FAR_MASS_STEP = 1e-4  # for central differences of the score
FAR_MASS_CURVATURE = 1e-3  # a direction with less is flat,
FAR_MASS_SHARE = 0.1  # and is a mass's if the masses have this share of its length
FAR_MASS_PULL = 1e-6  # the precision of the pull that stops them, which costs about 1e-5 in log-likelihood
FAR_MASS_GAIN, MOST_FAR_MASS_STEPS = 1e-11, 100  # of the climb to where they stop
