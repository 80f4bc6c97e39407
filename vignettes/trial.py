# %% [markdown]
# # A clinical trial: the MMRM, and a robust one
#
# 200 patients were given a treatment or a placebo, and their lung function, FEV1, was to be measured at four
# visits. How much does the treatment help at each visit? The usual answer is the mixed model for repeated
# measures (MMRM). It has a mean for each arm at each visit, and a free covariance between the visits.
#
# The data are artificial. They come from R's mmrm package, and the normal fits here agree with it.
#
# ## From the file
#
# The file has a row for each patient and visit. We write the bundled copy out, to start where you would.

# %%
import tempfile
from pathlib import Path

import mixedrobust as mr

with tempfile.TemporaryDirectory() as folder:
    mr.datasets.load("fev").to_csv(Path(folder) / "trial.csv", index=False)
    planned = mr.read_table(Path(folder) / "trial.csv")

trial = planned.dropna(subset="FEV1")
print(trial.groupby(["ARMCD", "AVISIT"]).size().unstack())

# %% [markdown]
# About a third of the visits were missed. The model uses every visit that took place, and is valid if missing
# one depends only on what was observed. A missed visit needs no row.
#
# ## The model
#
# The formula has no random term. `Unstructured` names the visits, and `group` the patients.

# %%
formula = "FEV1 ~ RACE + SEX + ARMCD*AVISIT"
visits = mr.Unstructured("AVISIT", group="USUBJID")
normal = mr.fit(formula, trial, correlation=visits, reml=True)
print(normal.error_cov().round(1))
figure = normal.plot("error_cov")

# %% [markdown]
# The last visit is far more variable than the others, so one variance for all would not do.
#
# ## Differences by visit

# %%


def differences(fit):
    return fit.marginal_means("ARMCD", within="AVISIT", versus="PBO").round(3)


print(differences(normal))

# %% [markdown]
# The treatment adds three to four points at every visit. The df are Satterthwaite's. If the analysis plan
# asks for Kenward and Roger's, pass `inference="kenward-roger"` to `fit`.

# %%
figure = normal.plot("marginal_means", by="ARMCD", within="AVISIT")

# %% [markdown]
# ## A covariance for each arm
#
# A treatment can change the spread too. `by` gives each arm its own matrix.

# %%
by_arm = normal.update(correlation=mr.Unstructured("AVISIT", group="USUBJID", by="ARMCD"))
print(mr.compare(normal, by_arm, names=["common", "by arm"])[["lrt", "df", "p_value"]].round(2))

# %% [markdown]
# These data do not call for it.
#
# ## When some patients are wild
#
# These data were drawn from a normal distribution, and real ones seldom are. Suppose that a faulty spirometer
# gave five patients readings 30 points too high and too low in turn.

# %%
faulty = trial["USUBJID"].isin(["PT4", "PT8", "PT12", "PT16", "PT20"])
spoilt = trial.assign(FEV1=trial["FEV1"] + 30 * faulty * (-1) ** trial["VISITN"])
print(differences(normal.update(data=spoilt)))

# %% [markdown]
# Five patients in 200 have widened the intervals and moved the estimates. With `errors="t"` each patient has
# a weight, which is low if their visits as a whole lie far from the model. The fit is by maximum likelihood.

# %%
robust = mr.fit(formula, spoilt, correlation=visits, errors="t")
print(differences(robust))

# %% [markdown]
# The intervals at the first three visits are narrower again, though not as narrow as before the fault.
# The weights show who was discounted, and `row_weights()` gives them row by row.

# %%
print(robust.diagnostics().nsmallest(6, "error_weight")[["distance", "error_weight"]].round(2))

# %% [markdown]
# On the original data the robust model costs little, so it can be planned as a sensitivity analysis.

# %%
print(differences(robust.update(data=trial)))

# %% [markdown]
# ## Missed visits
#
# `forecast` says what a missed visit would probably have shown, given that patient's other visits.

# %%
missed = planned[planned["FEV1"].isna()].head(4)
print(missed[["USUBJID", "AVISIT"]].join(normal.forecast(missed).round(1)))

# %% [markdown]
# [Groups and error structures](../structures.md) has simpler covariances, for trials that are too small for a
# free one.
