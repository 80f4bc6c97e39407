# %% [markdown]
# # A meta-analysis
#
# Thirteen trials compared tuberculosis in people with and without the BCG vaccine. Each gives a log risk
# ratio `yi`, and its sampling variance `vi`, the square of its standard error. How well does the vaccine
# work, and does it work everywhere?
#
# ## The pooled effect
#
# `variances` says that the errors' variances are known. The random term gives each trial a true effect of
# its own; without it you get the common-effect model. With so few trials, use REML.

# %%
import numpy as np

import mixedrobust as mr

trials = mr.datasets.load("bcg")
trials.index = trials["author"] + " " + trials["year"].astype(str)  # to name the lines of the plot
fit = mr.fit("yi ~ 1 + (1|trial)", trials, variances="vi", reml=True)
print(fit.summary())

# %% [markdown]
# The variance of `trial` is τ². I² says that 92% of the variation between the estimates is real, and not
# sampling error. `fit.heterogeneity()` returns it, with Cochran's Q.

# %%
figure = fit.plot("forest", exponentiate=True)

# %% [markdown]
# Larger squares are more precise trials. The diamond is the interval for the mean effect, which halves the
# risk. The bar below it is for the true effect in a new trial, and it includes no benefit at all. `forecast`
# gives that interval when the new rows have no `vi`.
#
# ## Does one trial carry the result?
#
# `influence()` leaves out each trial in turn, and gives the change in the estimate. t effects would discount
# an outlying trial.

# %%
print(fit.influence()["Intercept"].abs().max().round(2))
print(mr.compare(fit, fit.update(random="t"))[["n_params", "loglik", "delta_bic"]].round(1))

# %% [markdown]
# No trial moves the log ratio by as much as 0.1, and heavy tails gain nothing. Look also at the funnel in
# `fit.plot()`, where a missing corner would suggest unpublished trials.
#
# ## A moderator
#
# The trials were run at different distances from the equator.

# %%
by_latitude = fit.update(". ~ . + I(ablat / 10)")
print(np.exp(by_latitude.tidy()[["estimate", "conf_low", "conf_high"]]).tail(1).round(2))
print(by_latitude.heterogeneity().round(3).to_dict())

# %% [markdown]
# Latitude explains much of the disagreement, though not all. It was not randomised, so this is only an
# association.
#
# [Known variances](../structures.md#known-variances) has the details, and [studies in
# clusters](../problems.md#estimates-from-several-studies) take a further factor.
#
# ## The sentence to report
#
# > We pooled the log risk ratios of 13 trials in a random-effects model, fitted by REML with Satterthwaite's
# > degrees of freedom. BCG vaccination halved the risk of tuberculosis on average (risk ratio 0.49, 95% CI
# > 0.33 to 0.73), but the trials differed widely (τ² = 0.31, I² = 92%; 95% prediction interval 0.13 to 1.79).
