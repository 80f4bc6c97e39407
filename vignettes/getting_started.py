# %% [markdown]
# # Getting started
#
# A distance in the skull, in mm, was measured on X-rays of 27 children at ages 8, 10, 12 and 14. Does it grow
# faster in boys? We fit the usual mixed model, find that it does not describe these data, and replace it.

# %%
import tempfile
from pathlib import Path

import pandas as pd

import mixedrobust as mr

data = mr.datasets.load("orthodont")
print(data.head(3))

# %% [markdown]
# Your own data need the same layout: a row for each measurement, and a column that names its group. Pass any
# pandas frame, or open a [CSV or Excel file](../files.md) with `mr.read_table`.
#
# ## The normal model
#
# [Formulas](../formulas.md) are lme4's. `age * Sex` gives each sex its own line, and `(1|Subject)` lets each
# child lie above or below it by a random amount.

# %%
formula = "distance ~ age * Sex + (1|Subject)"
normal = mr.fit(formula, data)
print(normal.summary())

# %% [markdown]
# Children differ with a standard deviation of 1.7 mm, and one child's measurements scatter by 1.4 mm. Girls
# grow by 0.48 mm a year, and boys by 0.30 mm more. All of this assumes normal distributions, so look at the
# fit.

# %%
figure = normal.plot()

# %% [markdown]
# Some residuals lie well outside the shaded band, and two boys, M09 and M13, are too far from the model.
#
# ## A robust model
#
# `random` sets the distribution of the children's effects and `errors` that of the errors. The skew-t allows
# a lopsided distribution and outlying children. t errors allow some children to be much noisier than others.

# %%
robust = mr.fit(formula, data, random="skew-t", errors="t")
print(robust.summary())

# %% [markdown]
# - **Std.Dev.** means what it did. **Scale** is a parameter of the distribution, and not a standard
#   deviation.
# - **Skew** and **Shape** are positive when the long tail is on the right.
# - **Tails** gives degrees of freedom (df): 4 is very heavy, 30 is nearly normal, and `inf` is normal. The
#   errors have heavy tails. The children's effects show no clear sign of them.
# - **Fixed effects** are still population means. The boys' extra growth is a little smaller, and its standard
#   error is smaller too, since the noisy children count for less.
#
# The standard errors are *blended*: they trust a distribution only [as far as the data prove
# it](../inference.md#the-blend).
#
# ## Which is better?

# %%
print(mr.compare(normal, robust)[["n_params", "loglik", "aic", "bic"]].round(1))

# %% [markdown]
# Lower AIC and BIC are better, so the robust model wins. It may have more freedom than it needs, though.
# `select` ranks 27 *families*, each a distribution for the effects and one for the errors.

# %%
selection = mr.select(formula, data)
print(selection.table["delta_bic"].head().round(1))

# %% [markdown]
# These are the first five, with their distances from the best BIC. The gain comes from the errors, and normal
# effects will do. It is a tie between discounting single rows (`row-t`) and whole children (`t`), and we take
# the second. [Choosing a family](../choosing.md) says more.
#
# ## Who is unusual?

# %%
best = selection.fits["normal/t"]
print(best.diagnostics().nsmallest(3, "error_weight").round(2))

# %% [markdown]
# A typical child has an `error_weight` near 1. The fit gives M09 and M13 about a seventh of that, so nobody
# has to decide whether to delete them. The noisiest children are all boys, and [an error variance for each
# sex](../structures.md#unequal-variances) fits about as well.

# %%
figure = best.plot("trajectories", by="Sex")

# %% [markdown]
# ## Estimates and predictions
#
# Tables come back as pandas objects.

# %%
print(best.tidy()[["estimate", "conf_low", "conf_high"]].round(2))

# %% [markdown]
# `predict` gives a known child's expected distance, or with `population=True` the mean of all such children.
# `forecast` adds an interval for the measurement itself.

# %%
later = pd.DataFrame({"Subject": ["F01", "M09"], "Sex": ["Female", "Male"], "age": 16})
print(later.assign(child=best.predict(later), population=best.predict(later, population=True)).round(1))
print(best.forecast(later).round(1))

# %% [markdown]
# The noisy boy gets the wider interval.
#
# ## Keep the fit

# %%
with tempfile.TemporaryDirectory() as folder:
    best.save(Path(folder) / "growth.fit")
    print(mr.load(Path(folder) / "growth.fit"))

# %% [markdown]
# From here, go on to [your own problem](../problems.md), [tests and intervals](../inference.md),
# or the [translations from R](../from-r.md).
