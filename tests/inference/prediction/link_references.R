# Writes link_references.json for test_scales.py and test_links.py. Run it from this folder.
# The fits are those that R makes without Laplace's error: by quadrature, or without a random term.
library(lme4)
library(emmeans)
table <- function(name) read.csv(file.path("../../../datasets", paste0(name, ".csv")), stringsAsFactors = TRUE)
numbers <- function(x, ...) {
  x <- as.data.frame(summary(x, infer = c(TRUE, FALSE), df = Inf, ...))
  unname(as.matrix(x[, ncol(x) - c(4, 3, 1, 0)]))  # estimate, standard error and limits
}
shares <- function(fit, ...) {
  v <- insight::get_variance(fit, ...)
  c(c(v$var.fixed, v$var.fixed + v$var.random) / (v$var.fixed + v$var.random + v$var.residual),
    v$var.random / (v$var.random + v$var.residual))
}
cbpp <- table("cbpp"); epil <- table("epil"); wine <- table("wine"); toenail <- table("toenail")
herds <- function(link) glmer(cbind(incidence, size - incidence) ~ factor(period) + (1 | herd), cbpp, binomial(link), nAGQ = 25)
logit <- emmeans(herds("logit"), "period", type = "response")
probit <- emmeans(herds("probit"), "period", type = "response")
seizures <- glmer(y ~ trt * lage + offset(lbase) + (1 | subject), epil, poisson, nAGQ = 25)
rates <- emmeans(seizures, "trt", type = "response")
zeros <- glmmTMB::glmmTMB(y ~ trt + lbase, epil, poisson, ziformula = ~ trt + lage)
ranks <- MASS::polr(factor(rating) ~ temp + contact, wine, Hess = TRUE)
references <- list(
  probabilities = numbers(logit),
  odds_ratios = numbers(pairs(logit), adjust = "tukey"),
  probit_differences = numbers(pairs(regrid(probit)), adjust = "none"),
  rates = numbers(rates),
  rate_ratios = numbers(pairs(rates)),
  rate_slopes = numbers(emtrends(seizures, "trt", "lage", regrid = "response", delta.var = 1e-6)),
  without_zeros = numbers(emmeans(zeros, "trt", type = "response")),
  with_zeros = predict(zeros, data.frame(trt = levels(epil$trt), lbase = mean(epil$lbase), lage = mean(epil$lage)),
                       type = "response", se.fit = TRUE),
  latent = numbers(emmeans(ranks, "temp")),
  ranks = numbers(emmeans(ranks, c("contact", "temp"), mode = "mean.class")),
  binary_shares = shares(glmer(outcome ~ month + (1 | ID), toenail, binomial, nAGQ = 50)),
  probit_shares = shares(glmer(outcome ~ month + (1 | ID), toenail, binomial("probit"), nAGQ = 50)),
  poisson_shares = shares(glmer(y ~ lbase + trt + (1 | subject), epil, poisson, nAGQ = 25)),
  negative_binomial_shares = shares(glmmTMB::glmmTMB(y ~ lbase + trt + (1 | subject), epil, glmmTMB::nbinom2))
)
writeLines(jsonlite::toJSON(references, digits = 7), "link_references.json")
