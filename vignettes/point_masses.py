# %% [markdown]
# # Growing children: random effects as point masses
#
# Instead of giving the random effects a shape, we can let them take a few values and estimate those values
# with their probabilities. Nguyen and McLachlan (2016) place the values in mirrored pairs, which buys twice
# the masses for about the same number of parameters. Here we repeat their two analyses.
#
# ## The orthodont girls
#
# A distance in the skull (mm) was measured on eleven girls at ages 8, 10, 12 and 14. Given several sizes,
# `fit` tries each and keeps the best by BIC, or by AIC with `criterion="aic"`.

# %%
import pandas as pd

import mixedrobust as mr

girls = mr.datasets.load("orthodont").query("Sex == 'Female'")
fit = mr.fit("distance ~ age + (1|Subject)", girls, random=mr.SymmetricMasses(pairs=range(1, 4)))
fit = fit.with_inference("wald")  # the paper's standard errors
print(fit.candidates().round(2))

# %% [markdown]
# Both criteria choose two pairs, as in the paper. Nearly every girl belongs clearly to one of the four
# masses.

# %%
figure = fit.plot("distribution")

# %% [markdown]
# ### Against free masses and normal effects
#
# The paper's BIC here counts girls, not rows, which is `bic="groups"`.

# %%
laws = {
    "1 pair": (mr.SymmetricMasses(1), 176.47, 178.06),
    "2 pairs": (mr.SymmetricMasses(2), 143.79, 146.17),
    "3 pairs": (mr.SymmetricMasses(3), 147.68, 150.86),
    "2 free": (mr.PointMasses(2), 175.69, 177.28),
    "3 free": (mr.PointMasses(3), 163.63, 166.02),
    "4 free": (mr.PointMasses(4), 146.77, 149.95),
    "5 free": (mr.PointMasses(5), 150.77, 154.75),
    "normal": (mr.Normal(), 149.22, 156.17),
}


def criteria(model, laws):
    fits = [model.update(random=law) for law, _, _ in laws.values()]
    table = mr.compare(*fits, names=list(laws), bic="groups")[["n_params", "loglik", "aic", "bic"]]
    table[["paper's aic", "paper's bic"]] = [printed for _, *printed in laws.values()]
    return table.round(2)


print(criteria(fit, laws))

# %% [markdown]
# - **One and two pairs** have the paper's figures.
# - **Two to four free masses** have an AIC exactly 2 above the paper's, which does not count σ² for them.
# - **Three pairs, and five free masses,** reach higher maxima. The paper's AIC goes up by almost
#   exactly 4 for each of these steps, so its extra masses added next to nothing to the likelihood. Three
#   pairs are in truth a close second by AIC.
# - **The normal model's** figures in the paper come from REML, and do not compare with the others. By
#   maximum likelihood it is about 2 behind in AIC, not 5. Eleven girls say little about a shape.
#
# ### Table 7
#
# `derive` gives any function of the parameters a standard error by the delta method. The paper's weight π
# is that of a pair, so twice that of a mass.


# %%
def table_7(p):
    return {
        "β₁": p["Intercept"],
        "β₂": p["age"],
        "σ²": p["sigma"] ** 2,
        "π₁": 2 * p["weight[2](Subject)"],
        "λ₁": p["mass[2](Intercept|Subject)"],
        "λ₂": p["mass[1](Intercept|Subject)"],
        "V": p["sd(Intercept|Subject)"] ** 2,
    }


derived = fit.derive(table_7)
paper = {
    "paper's estimate": [16.87, 0.4795, 0.6182, 0.7274, -0.9782, -3.534, 4.101],
    "paper's error": [0.5961, 0.05301, 0.1323, 0.1343, 0.2308, 0.1427, 1.626],
}
print(derived[["estimate", "std_error"]].assign(**paper).round(4))

# %% [markdown]
# Everything agrees, except that the standard errors of λ₁ and λ₂ have changed places. The paper has them
# the wrong way round: eight girls fix the inner pair, and only three the outer one.
#
# V is the variance between girls. The bootstrap takes the same function. Its refits keep two pairs, so
# neither interval allows for the choice of size.

# %%
for table in (derived, fit.bootstrap(300).derive(table_7)):
    print(table.loc["V", ["conf_low", "conf_high"]].round(2).tolist())

# %% [markdown]
# The delta-method interval is the paper's. Its percentile interval, 1.27 to 7.40, differs by the noise of 300
# refits.
#
# ## The Oxford boys
#
# The heights (cm) of 26 boys were taken nine times each; age is standardised. Each boy has his own level
# and rate of growth, so the masses are points in a plane, and the likelihood has many local maxima.

# %%
boys = mr.datasets.load("oxboys")
eight = mr.fit("height ~ age + (age|Subject)", boys, random=mr.SymmetricMasses(8), inference="wald")
laws = {
    "7 pairs": (mr.SymmetricMasses(7), 883.95, 912.88),
    "8 pairs": (mr.SymmetricMasses(8), 843.61, 876.32),
    "9 pairs": (mr.SymmetricMasses(9), 874.34, 910.82),
    "16 free": (mr.PointMasses(16), 907.19, 966.32),
    "normal": (mr.Normal(), float("nan"), float("nan")),
}
print(criteria(eight, laws))

# %% [markdown]
# Every fit is far better than the paper's, whose searches stopped at local maxima. Its own figures show
# it: nine pairs cannot have a lower likelihood than eight, and two of the eight pairs in its Table 9
# coincide. Its conclusions change too. Eight pairs are not the best size, sixteen free masses beat all three
# symmetric fits, and plain normal effects, which it does not try, are the best of these by BIC.
#
# We stay with eight pairs.

# %%
figure = eight.plot("distribution")

# %% [markdown]
# Taller boys grow faster. The mean depends much on where the masses lie.

# %%
means = {
    "8 pairs, Wald": eight.tidy(),
    "8 pairs, default": eight.with_inference("auto").tidy(),
    "normal": eight.update(random="normal").tidy(),
}
print(pd.concat(means)[["estimate", "std_error"]].round(3))

# %% [markdown]
# With symmetric masses the intercept is the centre about which the boys are mirrored. Wald's error for it,
# like the paper's 0.088, holds only while each boy keeps his mass, and the paper's maximum puts it at 148.9,
# more than twenty such errors from ours. When the effects are really continuous, as heights are, the
# mean is no more certain than the normal model says. The default standard errors allow for that.
