# Writes the fits that test_fits.py compares with: Rscript references.R > references.json
suppressMessages({library(lme4); library(glmmTMB); library(ordinal); library(MASS)})
herds <- cbind(incidence, size - incidence) ~ period
numbers <- function(loglik, table, other = NULL) {
  list(loglik = as.numeric(loglik), fixef = unname(table[, 1]), std_error = unname(table[, 2]), other = I(as.numeric(other)))
}
# With several nodes, glmer leaves out the saturated model's log-likelihood.
of_glmer <- function(fit, saturated) {
  numbers(logLik(fit) + saturated, coef(summary(fit)), attr(VarCorr(fit)[[1]], "stddev"))
}
of_glmmtmb <- function(fit, other) numbers(logLik(fit), coef(summary(fit))$cond, other(fit))
of_clmm <- function(link) {
  fit <- clmm(rating ~ temp + contact + (1 | judge), data = wine, link = link, nAGQ = 25)
  numbers(logLik(fit), coef(summary(fit))[5:6, ], c(fit$ST$judge, fit$alpha))
}
of_herds <- function(link) {
  fit <- glmer(update(herds, . ~ . + (1 | herd)), cbpp, binomial(link), nAGQ = 25)
  of_glmer(fit, with(cbpp, sum(dbinom(incidence, size, incidence / size, log = TRUE))))
}
with_zeros <- function(fit) c(fixef(fit)$disp, fixef(fit)$zi)
fits <- list(
  logit = of_herds("logit"), probit = of_herds("probit"), cloglog = of_herds("cloglog"),
  poisson = of_glmer(
    glmer(y ~ lbase + trt + offset(lage) + (1 | subject), epil, poisson, nAGQ = 25), sum(dpois(epil$y, epil$y, log = TRUE))
  ),
  ordinal = of_clmm("logit"), ordinal_probit = of_clmm("probit"),
  negative_binomial = of_glmmtmb(
    glmmTMB(y ~ lbase + trt, epil, nbinom2, dispformula = ~trt, ziformula = ~lbase), with_zeros
  ),
  beta_binomial = of_glmmtmb(glmmTMB(herds, cbpp, betabinomial), sigma),
  binomial_zeros = of_glmmtmb(glmmTMB(herds, cbpp, binomial, ziformula = ~1), function(fit) fixef(fit)$zi),
  gamma = of_glmmtmb(glmmTMB(Reaction ~ Days, sleepstudy, Gamma("log")), function(fit) sigma(fit)^-2),
  beta = of_glmmtmb(glmmTMB(I(Reaction / 500) ~ Days, sleepstudy, beta_family("probit")), sigma)
)
cat(jsonlite::toJSON(fits, auto_unbox = TRUE, digits = 7), "\n")
