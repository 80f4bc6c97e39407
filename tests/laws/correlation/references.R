# Writes references.json. Run it from the project's root.
suppressMessages({library(nlme); library(mmrm); library(jsonlite)})
load <- function(name) read.csv(file.path("datasets", paste0(name, ".csv")), stringsAsFactors = TRUE)
fev <- load("fev"); ovary <- load("ovary"); pixel <- load("pixel"); oats <- load("oats"); teeth <- load("orthodont")
of_mmrm <- function(covariance, reml = TRUE) {
  fit <- mmrm(as.formula(paste("FEV1 ~ FEV1_BL + ARMCD + AVISIT +", covariance)), fev, reml = reml,
              optimizer = "nlminb")
  table <- unname(coef(summary(fit)))
  list(loglik = as.numeric(logLik(fit)), estimate = table[, 1], std_error = table[, 2], df = table[, 3],
       error_cov = unname(VarCorr(fit)))
}
of_nlme <- function(fit) {
  table <- unname(summary(fit)$tTable)
  list(loglik = as.numeric(logLik(fit)), estimate = table[, 1], std_error = table[, 2])
}
found <- list(
  unstructured = of_mmrm("us(AVISIT | USUBJID)"),
  unstructured_ml = of_mmrm("us(AVISIT | USUBJID)", FALSE),
  toeplitz = of_mmrm("toep(AVISIT | USUBJID)"),
  toeplitz_by_visit = of_mmrm("toeph(AVISIT | USUBJID)"),
  ar_by_visit = of_mmrm("ar1h(AVISIT | USUBJID)"),
  exchangeable_by_visit = of_mmrm("csh(AVISIT | USUBJID)"),
  one_variance = of_nlme(gls(distance ~ age + Sex, teeth, corSymm(form = ~ 1 | Subject))),
  only_dispersion = of_nlme(gls(distance ~ age + Sex, teeth, weights = varIdent(form = ~ 1 | Sex))),
  arma = of_nlme(lme(follicles ~ Time, ovary, ~ 1 | Mare, corARMA(p = 1, q = 1))),
  moving_average = of_nlme(gls(follicles ~ Time, ovary, corARMA(form = ~ 1 | Mare, q = 2))),
  nested = of_nlme(lme(pixel ~ day, pixel, ~ 1 | Dog / Side, corCAR1(form = ~ day), varIdent(form = ~ 1 | Side))),
  inner_group = of_nlme(lme(yield ~ nitro, oats, ~ 1 | Block, corAR1(form = ~ 1 | Block / Variety)))
)
write_json(found, "tests/laws/correlation/references.json", digits = 8, auto_unbox = TRUE)
