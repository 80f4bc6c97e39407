# %% [markdown]
# # Two speeds of thought: a mixture without a shape
#
# 197 nine-year-olds each judged six times whether two figures were the same or mirror images. If children
# solve the task in one of two ways, their reaction times come from two distributions. What share use the
# faster way, and how much faster is it? Fu, Liu, Wang and Wang (2020) answer without assuming a shape for
# either distribution. Here we repeat their analysis and rebuild their Table 4.

# %%
import numpy as np
import pandas as pd

import mixedrobust as mr

times = mr.datasets.load("reaction_times")

# %% [markdown]
# ## Empirical likelihood
#
# The fit uses all 20 ways to choose three of the six trials.

# %%
formula = "rt ~ (1|child)"
fit = mr.fit_mixture(formula, times, occasion="trial")
print(fit.summary())

# %% [markdown]
# Seven children in ten are in the fast component, at 1.7 seconds against 2.9. The slow component is also
# far more variable, and both are skewed, which is the reason not to assume normality.

# %%
figure = fit.plot()

# %%
print(fit.cdf([1.5, 2, 3, 4]).round(2))
print(fit.posterior().head(3).round(3))

# %% [markdown]
# These are the components' distribution functions (CDFs), and each child's chances of membership. The slow
# component's CDF is at its bound of zero up to 1.7 seconds, so one quick answer weighs heavily towards the
# fast component. Read these memberships as rough.
#
# ## Table 4
#
# The paper fits empirical likelihood on all triples (EL0) and on three random sets of eight, of which we draw
# one (EL1). It also fits the multinomial mixture cut at the deciles (MN1) and at chosen points (MN2), and the
# normal mixture (ML). Its intervals are the estimate ± 1.96 standard deviations of 200 bootstrap refits.

# %%
options = {
    "EL0": {"triples": 20},
    "EL1": {"triples": 8, "seed": 1},
    "MN1": {"method": "multinomial"},
    "MN2": {"method": "multinomial", "cuts": [0.5, 1, 1.2, 1.4, 1.6, 2, 2.5, 3, 4, 5]},
    "ML": {"method": "normal"},
}
paper = {  # estimate and 95% limits of the weight and the two means
    "EL0": [(0.70, 0.58, 0.82), (1.68, 1.57, 1.79), (2.90, 2.58, 3.22)],
    "EL1": [(0.72, 0.59, 0.84), (1.70, 1.59, 1.82), (2.95, 2.61, 3.28)],
    "MN1": [(0.52, 0.34, 0.70), (1.58, 1.39, 1.76), (2.79, 2.46, 3.13)],
    "MN2": [(0.59, 0.39, 0.78), (1.64, 1.47, 1.81), (2.67, 2.35, 2.98)],
    "ML": [(0.60, 0.42, 0.77), (1.64, 1.49, 1.78), (2.64, 2.35, 2.94)],
}
layout = "{:.2f} [{:.2f}, {:.2f}]"

rows = {}
for name, chosen in options.items():
    bootstrap = mr.fit_mixture(formula, times, occasion="trial", **chosen).bootstrap(200)
    limits = bootstrap.confint(method="wald")
    for term, printed in zip(limits.index, paper[name], strict=True):
        ours = layout.format(bootstrap.original[term], *limits.loc[term])
        rows[name, term] = {"ours": ours, "paper": layout.format(*printed)}

print(pd.DataFrame.from_dict(rows, orient="index"))

# %% [markdown]
# - **EL0** has the paper's estimates to every printed digit.
# - **EL1** cannot match, since the paper does not list its triples.
# - **MN1 and MN2** have the paper's first means, and weights about 0.01 below its own. Their second means
#   are lower. The paper does not say how it gets means from counts; we average the times, weighted by each
#   child's membership. It also speaks of ten deciles, where we cut at the nine inner ones.
# - **ML** has the paper's means. Its weight is 0.595, on the edge between 0.59 and 0.60.
# - **Intervals** are mostly a little shorter than the paper's, by up to a fifth. Some of that is noise:
#   200 refits fix a width only to about 5%, in the paper as here.
#
# EL0's intervals are close to those of the summary, which need no bootstrap. Our multinomial and normal fits
# agree with those of the R package mixtools to five decimals.
#
# ## Are the trials alike?
#
# The model gives all of a child's trials one distribution. With a single triple, −2 log R tests that: it
# is χ² on 4 degrees of freedom, and above 9.49 in one sample in twenty.

# %%
for trials in ([1, 2, 3], [4, 5, 6]):
    part = mr.fit_mixture(formula, times[times["trial"].isin(trials)], occasion="trial")
    print(trials, f"-2 log R = {part.statistic:.2f}, weights", np.round(part.weights, 2))

# %% [markdown]
# The first three trials are not alike, which the paper does not remark on; the last three are. The weight
# is close to 0.7 in both halves, so the main finding stands.
