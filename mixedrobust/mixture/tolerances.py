"""Where the mixture estimators stop, and what they take for zero. Responses are standardised first."""

# EM, for normal and multinomial components
MOST_EM_CYCLES = 2000
MEMBERSHIP_CHANGE = 1e-8  # a start has converged when no probability of membership moves by this much
LOGLIK_GAIN = (
    1e-6  # a start that is still moving, and higher than the best by this, shows there is no maximum
)
SMALLEST_VARIANCE = 1e-12  # of a normal component; the likelihood is unbounded at zero
EMPTY_BIN = 1e-14  # added to a bin's probability, so that its log is finite
COMPLEX_STEP = 1e-30  # for derivatives; nothing is subtracted, so it cannot be too small

# Newton's method, on the dual of the empirical likelihood
MOST_NEWTON_STEPS = 100
SQUARED_DECREMENT = 1e-12  # twice the gain that a step promises; below it, the maximum is reached
SHORTEST_STEP = 1e-8  # as a share of Newton's, at which halving stops
LARGEST_DENOMINATOR = 1e10  # of a subject's probability; beyond it, the dual is unbounded
