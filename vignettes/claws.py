# %% [markdown]
# # Two calipers, three observers: heavy tails in the errors alone
#
# Three observers measured 25 crab claws, three times with a dial caliper and three times with a digital one.
# Do the calipers agree in mean and in precision? Choudhary, Sengupta and Cassey (2014) found a few
# measurements far off, though the claws' own lengths looked normal, so they gave the effects and the errors
# separate tails.
#
# Their data are not public. Ours are **simulated** from the estimates in their Table 5, so the paper's
# numbers are the truth that we should come close to, and not results to reproduce digit for digit.

# %%
import numpy as np

import mixedrobust as mr

claws = mr.datasets.load("claws_simulated")

# %% [markdown]
# ## The normal model
#
# Each pairing of caliper and observer has its own mean and, through `dispersion`, its own error variance.
# Each claw has an effect for each caliper.

# %%
normal = mr.fit(
    "length ~ 0 + caliper:observer + (0 + caliper|claw)", claws, dispersion="~ 0 + caliper:observer"
)
figure = normal.plot("qq")

# %% [markdown]
# The residuals leave the envelope at both ends. The effects were drawn from a normal distribution, but three
# claws happen to be very short, and they make the sample lean to the left.
#
# ## Five models
#
# In the paper's names these are the NMM, the TMM, the STMM, the assumed GSTMM and the full GSTMM.

# %%
robust = normal.update(errors="t", inference="wald")  # the paper's standard errors
fits = [
    normal,
    normal.update(random="t", errors="t", joint=True),
    normal.update(random="skew-t", errors="t", joint=True),
    robust,
    normal.update(random="skew-t", errors="t"),
]
table = mr.compare(*fits)[["n_params", "aic", "delta_aic", "delta_bic"]]
printed = np.array([-429.62, -528.39, -524.48, -537.90, -532.18])
print(table.assign(**{"paper's delta_aic": printed - printed.min()}).round(2))

# %% [markdown]
# As in the paper, every model with t errors beats the normal one by over 100. Among those four the order
# differs. The paper's AIC chooses normal effects with t errors; here that model comes last of them although
# it is the true one, because the others make use of the three short claws. BIC puts it within 2 of the
# best. Twenty-five claws say much about the errors and little about the shape of the effects, so we go on
# with the paper's choice.
#
# ## Table 5
#
# The paper reports variances and the df as logarithms, and the correlation as Fisher's z. `derive` carries
# the standard errors over to those scales. Its first subscript is the caliper and its second the observer.

# %%
cells = {
    f"{j}{k}": f"caliper[{caliper}]:observer[{observer}]"
    for j, caliper in zip("₁₂", ["dial", "digital"], strict=True)
    for k, observer in zip("₁₂₃", "ABC", strict=True)
}


def table_5(p):
    return {
        **{f"β{jk}": p[cell] for jk, cell in cells.items()},
        **{f"log σ{jk}²": 2 * p[f"log_sigma({cell})"] for jk, cell in cells.items()},
        "log ψ₁²": 2 * np.log(p["sd(caliper[dial]|claw)"]),
        "log ψ₂²": 2 * np.log(p["sd(caliper[digital]|claw)"]),
        "z(ρ)": np.arctanh(p["cor(caliper[dial],caliper[digital]|claw)"]),
        "log ν": np.log(p["df(errors)"]),
    }


def parameters(fit):
    return fit.derive(table_5)[["estimate", "std_error"]]


means = [32.94, 32.96, 32.98, 33.01, 33.02, 33.09]
paper = {
    "paper's estimate": [*means, -4.64, -5.19, -5.64, -3.76, -6.31, -5.55, 3.89, 3.89, 6.30, 1.28],
    "paper's error": [0.89, *[0.90] * 5, 0.26, 0.24, 0.26, 0.26, 0.27, 0.26, 0.26, 0.26, 0.43, 0.32],
}
print(parameters(robust).assign(**paper).round(2))

# %% [markdown]
# Each estimate is within about two standard errors of the value it was simulated from, even the correlation
# of 0.99999. The standard errors are like the paper's, except for the means. Its 0.90 is too small: the mean
# of 25 normal effects with its SD of 7.0 has a standard error of 1.4. So the gain in precision that it
# reports over the normal model does not appear here.
#
# ## Do the calipers agree?
#
# Each hypothesis takes the caliper out of one formula, and `compare` gives the likelihood-ratio test.

# %%
same_means = robust.update("length ~ 0 + observer + (0 + caliper|claw)")
same_scales = robust.update(dispersion="~ 0 + observer")
for name, restricted in {"equal means": same_means, "equal variances": same_scales}.items():
    test = mr.compare(restricted, robust).iloc[1]
    print(f"{name}: χ² = {test['lrt']:.1f} on {test['df']:.0f} df, p = {test['p_value']:.1e}")

# %% [markdown]
# Both are rejected with p < 0.001, as in the paper. How large are the differences?


# %%
def digital_against_dial(p):
    differences = {}
    for observer in "ABC":
        dial, digital = (f"caliper[{caliper}]:observer[{observer}]" for caliper in ("dial", "digital"))
        differences[f"{observer}: difference of means"] = p[digital] - p[dial]
        log_ratio = p[f"log_sigma({digital})"] - p[f"log_sigma({dial})"]
        differences[f"{observer}: ratio of SDs"] = np.exp(log_ratio)
    return differences


print(robust.derive(digital_against_dial)[["estimate", "conf_low", "conf_high"]].round(3))

# %% [markdown]
# The digital caliper reads about 0.1 mm longer, on claws of 32 mm: certain, and too small to matter.
# Which caliper is the more precise depends on who holds it.
#
# ## The t QQ plot, and the outliers
#
# The paper sets the residuals against a t distribution. `plot` sets them against residuals simulated from the
# fit, which also allows for a claw's 18 errors sharing one scale. They now follow the envelope.

# %%
figure = robust.plot("qq", histograms=False)

# %%
residuals = robust.residuals("standardized")
worst = residuals.abs().nlargest(4).index
print(claws.loc[worst, "claw"].tolist(), robust.diagnostics().loc[21, "error_weight"].round(2))

# %% [markdown]
# The four largest residuals all belong to claw 21, to which the fit gives a weight of 0.06. The paper
# refits without its four outlying rows. We do the same, and also without the whole claw, since that is the
# unit in which multivariate t errors go astray.

# %%
refits = {
    "without 4 rows": robust.update(data=claws.drop(worst)),
    "without claw 21": robust.update(data=claws.query("claw != 21")),
}
original = parameters(robust)
for name, fit in refits.items():
    moved = (parameters(fit)["estimate"] - original["estimate"]).abs() / original["std_error"]
    print(f"{name}: df {fit.errors.df:.1f}, largest other move {moved.drop('log ν').max():.2f} SE")

# %% [markdown]
# As in the paper, only the df responds. It rises from 4.2, as the paper's rises from 3.6 to about 8. The t
# errors had already discounted these rows, and there is no need to delete them.
