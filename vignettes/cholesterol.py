# %% [markdown]
# # Cholesterol: skewed random effects and forecasts
#
# Lin and Lee (2008) follow the cholesterol of 133 people in the Framingham heart study, measured six times
# over ten years. A few people lie far above the rest and none far below, so they give the random intercepts
# and slopes a skew-normal distribution.
#
# The Framingham data cannot be distributed, so this page draws 133 people from the paper's fitted model.
# To use the real data, give the path of a CSV file as the first argument or in the environment variable
# `FRAMINGHAM_CSV`. It needs the columns `subject`, `sex` (1 for men), `age` at the start, `t` (the year
# less 5, over 10) and `chol` (mg/dl over 100).

# %%
import os
import sys

import numpy as np
import pandas as pd
from scipy import linalg

import mixedrobust as mr

TERMS = ["Intercept", "sex", "age", "t", "F11", "F12", "F22", "sigma", "lambda1", "lambda2"]
TABLE_1 = pd.Series([1.5740, -0.0338, 0.0186, 0.2787, 1.6869, 0.7068, 0.9403, 0.2079], TERMS[:8])
TABLE_2 = pd.Series([1.2898, -0.0382, 0.0151, 0.2341, 2.6799, 0.2752, 0.9398, 0.2077, 4.7052, 0], TERMS)


def simulate(truth, seed, n=133):
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"subject": range(1, n + 1), "sex": (np.arange(n) < 60).astype(int)})
    people["age"] = rng.integers(32, 60, n)
    shape = truth[["lambda1", "lambda2"]].to_numpy()
    # A normal pair is turned round unless it passes a test that favours the direction of the shape.
    pair = rng.standard_normal((n, 2))
    pair *= np.where(rng.standard_normal(n) < pair @ shape, 1, -1)[:, None]
    root = truth[["F11", "F12", "F12", "F22"]].to_numpy().reshape(2, 2)
    effects = (truth["sigma"] * pair @ root).repeat(6, axis=0)
    data = people.merge(pd.DataFrame({"t": (np.arange(0, 11, 2) - 5) / 10}), how="cross")
    line = truth["Intercept"] + data[["sex", "age", "t"]] @ truth[["sex", "age", "t"]]
    errors = rng.normal(0, truth["sigma"], len(data))
    return data.assign(chol=line + effects[:, 0] + effects[:, 1] * data["t"] + errors)


path = next((word for word in sys.argv[1:2] if word.endswith(".csv")), os.environ.get("FRAMINGHAM_CSV"))
data = mr.read_table(path) if path else simulate(TABLE_2, seed=1)

# %% [markdown]
# ## Are the effects skewed?
#
# The score test needs only the normal fit.

# %%
formula = "chol ~ sex + age + t + (t|subject)"
normal = mr.fit(formula, data)
test = normal.skewness_test()
print(f"statistic {test.statistic:.2f} on {test.df} df, p = {test.p_value:.2g}")

# %% [markdown]
# On the real data we get 11.31 and the paper 12.17; both reject normality. They are [different
# statistics](../inference.md#skewness-of-the-random-effects).
#
# ## The fit in the paper's parameters
#
# The paper writes the effects' scale matrix as σ²F², with F symmetric, and their shape as λ. It does not
# centre them, so its intercept is not the population's mean: `centered=False` does the same. `derive`
# carries the estimates over to F and λ.

# %%
skewed = mr.fit(formula, data, random=mr.SkewNormal(centered=False), inference="wald")  # as in the paper


def in_their_terms(p):
    spread, link = ("scale", "scale_cor") if "shape(t|subject)" in p else ("sd", "cor")
    sd = p[[f"{spread}(Intercept|subject)", f"{spread}(t|subject)"]].to_numpy() / p["sigma"]
    r = p[f"{link}(Intercept,t|subject)"]
    F = linalg.sqrtm(np.outer(sd, sd) * [[1, r], [r, 1]]).real
    shape = [p[name] for name in p.index if name.startswith("shape")]
    return dict(zip(TERMS, [*p[TERMS[:4]], F[0, 0], F[0, 1], F[1, 1], p["sigma"], *shape], strict=False))


ours = pd.DataFrame({fit.family: fit.derive(in_their_terms)["estimate"] for fit in (skewed, normal)})
print(ours.loc[TERMS].assign(table_2=TABLE_2, table_1=TABLE_1).round(4))

# %%
table = mr.compare(normal, skewed, bic="groups")[["n_params", "loglik", "aic", "bic"]]
print(table.assign(paper_loglik=[-100.89, -94.18], paper_bic=[240.90, 237.26]).round(2))

# %% [markdown]
# With simulated data, the paper's skew-normal fit, `table_2`, is the truth, and the rest differs by chance.
# With the real data:
#
# - **The normal fit** has the paper's log-likelihood, fixed effects and σ. Its F differs, because the paper's
#   Table I has the square roots of the single entries of F², not the root of the matrix.
# - **The skew-normal fit** is better than the paper's: −92.24 against −94.18. The paper's point, with λ₂ at
#   exactly zero, is not the maximum. The likelihood goes on rising as λ grows without bound, to a
#   distribution that is cut off on one side. λ is then reported as infinite, without a standard error.
#   Simulated samples of this size often end there too.
#
# ## Each person's effects
#
# The points are the posterior means E[b | y], and the contours the fitted distribution, as in the paper's
# Figure 3.

# %%
figure = skewed.plot("distribution")

# %% [markdown]
# ## Forecasts
#
# We forecast year 12 for someone in the study, for a newcomer with two low readings, and for a newcomer with
# none.

# %%
columns = ["subject", "sex", "age"]
known = data[columns].iloc[0].tolist()
wanted = pd.DataFrame([known, [-1, 0, 45], [-2, 0, 45]], ["in the study", "two readings", "none"], columns)
readings = pd.DataFrame({"subject": -1, "sex": 0, "age": 45, "t": [-0.5, -0.3], "chol": [1.6, 1.7]})
for fit in (normal, skewed):
    ahead = fit.forecast(wanted.assign(t=0.7), observed=readings)
    print(fit.family)
    print(ahead[["mean", "lower", "upper"]].round(2))

# %% [markdown]
# The less we know of a person, the more the distribution of the effects matters. With six readings the models
# nearly agree. With none, the skew-normal interval reaches further up than down.
#
# ## Held-out error
#
# The paper judges forecasts by dropping a person's last three readings, refitting and forecasting them.
# `holdout` drops those of everyone at once, which needs one refit and is the harder test.

# %%
for fit in (normal, skewed):
    print(f"{fit.family}: mean squared error {fit.holdout(last=3).mse:.3f}")

# %% [markdown]
# The paper does this only on [simulated data](../simulations.md#forecasts).
# Here three readings already say much about a person, and the two models forecast almost equally well: on the
# real data the errors are 0.072 with normal effects and 0.074 with skew-normal ones.
