# %% [markdown]
# # Binary data and counts
#
# Two trials show the steps. One has a yes or a no at each visit, and ends in an odds ratio. The other has
# counts, and ends in a rate ratio.
#
# ## A binary response
#
# 294 patients with infected toenails had one of two treatments, and were seen up to seven times. Does the
# infection clear faster with the second?

# %%
import pandas as pd

import mixedrobust as mr

nails, seizures = mr.datasets.load("toenail"), mr.datasets.load("epil")

fit = mr.fit("outcome ~ treatment*month + (1|ID)", nails, family="binomial")
print(fit.summary())

# %% [markdown]
# First check the event, which here is a nail that has come away. Then read the odds ratios. That of `month`
# is for the first treatment, and that of `treatment:month` says how much faster the odds fall with the
# second.
#
# These ratios compare a patient with themselves. Patients differ enormously, so the share of all patients who
# are infected is far from a typical patient's risk, and falls more slowly.

# %%
months = pd.DataFrame({"treatment": 0, "month": [0, 6, 12]})
typical = fit.marginal_means("month", at={"month": [0, 6, 12], "treatment": 0}, scale="response")
everyone = fit.predict(months, population=True)
print(months.assign(typical=typical["estimate"].to_numpy(), everyone=everyone).round(3))

# %% [markdown]
# With so wide a spread, the shape of the patients' distribution matters. Point masses assume no shape.

# %%
masses = fit.update(random="masses")
print(mr.compare(fit, masses)[["n_params", "loglik", "delta_bic"]].round(1))
shown = ["estimate", "conf_low", "conf_high", "p_value"]
for each in (fit, masses):
    print(each.family, each.tidy(exponentiate=True).loc["treatment:month", shown].round(3).tolist())

# %% [markdown]
# Three masses fit better, and give much the same ratio. The default intervals allow for a model that is not
# quite right, so they are wider here than those of `inference="wald"`.
#
# > We fitted a logistic mixed model with a random intercept for each patient, by adaptive quadrature. With
# > the second treatment, the monthly odds ratio of a nail's having come away was 0.87 times that with the
# > first (95% CI 0.69 to 1.10).
#
# ## Counts
#
# 59 people with epilepsy took progabide or a placebo, and counted their seizures in four periods of two
# weeks. `lbase` is the log of the count before treatment. Had the periods differed in length, the formula
# would need `offset(log(weeks))`.

# %%
poisson = mr.fit("y ~ lbase + trt + lage + V4 + (1|subject)", seizures, family="poisson")
print(*poisson.notes)

# %% [markdown]
# The random intercept allows for differences between people, but each person's counts still vary too much.

# %%
wider = poisson.update(family="negative-binomial")
print(mr.compare(poisson, wider)[["loglik", "delta_bic"]].round(1))
figure = wider.plot()

# %% [markdown]
# The negative binomial fits far better, and its residuals lie in their band. In the first panel the band is
# for the orange line, and not for the points.

# %%
print(wider.tidy(exponentiate=True).loc[["trt[T.progabide]"], shown].round(3))

# %% [markdown]
# > Counts were overdispersed, so we fitted a negative binomial mixed model with a random intercept for each
# > person, adjusted for baseline count, age and the last period. The rate ratio of seizures for progabide
# > against placebo was 0.73 (95% CI 0.53 to 1.00).
#
# [Binary, count and other responses](../responses.md) has the other families, and the traps.
