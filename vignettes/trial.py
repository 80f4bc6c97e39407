# %% [markdown]
# # A clinical trial: the MMRM, and a robust one
#
# 200 patients were given a treatment or a placebo, and their lung function, FEV1, was to be measured at four
# visits. How much does the treatment help at each visit? The usual answer is the mixed model for repeated
# measures (MMRM). It has a mean for each arm at each visit, and a free covariance between the visits.
#
# The data are artificial. They come from R's mmrm package, and the normal fits here agree with it.
#
# The table has a row for each patient and visit.

# %%
import mixedrobust as mr

planned = mr.datasets.load("fev")
trial = planned.dropna(subset="FEV1")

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
figure = normal.plot("error_cov")

# %% [markdown]
# The last visit is far more variable than the others, so one variance for all would not do.
#
# ## Differences by visit

# %%
by_visit = {"within": "AVISIT", "versus": "PBO"}
print(normal.marginal_means("ARMCD", **by_visit).round(3))

# %% [markdown]
# The treatment adds three to four points at every visit. The df are Satterthwaite's. If the analysis plan
# asks for Kenward and Roger's, pass `inference="kenward-roger"` to `fit`.

# %%
figure = normal.plot("marginal_means", by="ARMCD", within="AVISIT")

# %% [markdown]
# > In an MMRM with unstructured covariance, fitted by REML with Satterthwaite's degrees of freedom, treatment
# > raised FEV1 at the last visit by 4.4 (95% CI 1.1 to 7.7).
#
# ## When some patients are wild
#
# These data were drawn from a normal distribution, and real ones seldom are. Suppose that a faulty spirometer
# gave five patients readings 30 points too high and too low in turn.

# %%
faulty = trial["USUBJID"].isin(["PT4", "PT8", "PT12", "PT16", "PT20"])
spoilt = trial.assign(FEV1=trial["FEV1"] + 30 * faulty * (-1) ** trial["VISITN"])
robust = mr.fit(formula, spoilt, correlation=visits, errors="t")
fits = {
    "normal, clean": normal,
    "normal, spoilt": normal.update(data=spoilt),
    "t, spoilt": robust,
    "t, clean": robust.update(data=trial),
}
for name, fit in fits.items():
    print(f"{name:15}", fit.marginal_means("ARMCD", **by_visit)["std_error"].round(2).tolist())

# %% [markdown]
# These are the differences' standard errors, which five patients in 200 have raised. With `errors="t"` each
# patient has a weight, which is low if their visits as a whole lie far from the model. That wins back part of
# the loss at the first three visits. It costs little on the clean data, so it can be planned as a sensitivity
# analysis. The weights show who was discounted, and `row_weights()` gives them row by row.

# %%
print(robust.diagnostics()["error_weight"].nsmallest(6).round(2).to_dict())

# %% [markdown]
# ## Missed visits
#
# `forecast` says what a missed visit would probably have shown, given that patient's other visits.

# %%
missed = planned[planned["FEV1"].isna()].head(2)
print(missed[["USUBJID", "AVISIT"]].join(normal.forecast(missed).round(1)))

# %% [markdown]
# [Groups and error structures](../structures.md) has a covariance for each arm, and simpler ones for small
# trials.
