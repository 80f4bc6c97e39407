# Prints the references in test_variance.py: Johnson's (2014) formula on lme4's estimates, and nlme's covariance.
library(lme4)
shares <- function(fit, random) {
  fixed <- var(predict(fit, re.form = NA))
  c(c(fixed, fixed + random) / (fixed + random + sigma(fit)^2), random / (random + sigma(fit)^2))
}
fit <- lmer(Reaction ~ Days + (Days | Subject), sleepstudy, REML = FALSE)
Z <- model.matrix(fit)
print(shares(fit, mean(rowSums(Z %*% VarCorr(fit)$Subject * Z))))
fit <- lmer(diameter ~ 1 + (1 | plate) + (1 | sample), Penicillin, REML = FALSE)
print(shares(fit, sum(unlist(VarCorr(fit)))))
fit <- nlme::lme(Reaction ~ Days, sleepstudy, ~ 1 | Subject, correlation = nlme::corAR1(), method = "ML")
print(nlme::getVarCov(fit, type = "marginal")[[1]][1, 1:4])
