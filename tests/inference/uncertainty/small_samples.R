# Writes small_samples.json, in two runs from this folder: with the argument "kenward-roger" where pbkrtest and
# mmrm are installed, and then with "cluster" where clubSandwich is.
suppressMessages({library(lme4); library(nlme)})
set.seed(15)
data <- expand.grid(visit = 1:4, id = 1:36)
data <- within(data, {
  site <- (id - 1) %/% 4 + 1
  arm <- c("a", "b", "c")[id %% 3 + 1]
  rater <- sample(7, 144, TRUE)
  x <- round(rnorm(144), 1)
  w <- round(runif(144, 0.5, 3), 2)
  y <- round(rnorm(9)[site] + rnorm(36)[id] + 0.5 * visit * rnorm(36)[id] + 0.7 * rnorm(7)[rater] + x + rnorm(144), 2)
})[sort(sample(144, 124)), ]
data$alike <- round(data$y - predict(lm(y ~ factor(rater) + factor(id) + x, data), type = "terms")[, 1], 2)
long <- data.frame(id = rep(1:6, 60 + 8 * 1:6))
long <- within(long, {
  x <- round(rnorm(528), 1)
  w <- round(runif(528, 0.5, 3), 2)
  arm <- c("a", "b")[id %% 2 + 1]
  y <- round(rnorm(6)[id] + x + rnorm(528) / sqrt(w), 2)
})
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
joint <- function(beta) diag(length(beta))[-1, , drop = FALSE]  # everything but the intercept

with_pbkrtest <- function(formula) {
  fit <- suppressMessages(lmer(as.formula(formula), data, control = control))
  adjusted <- pbkrtest::vcovAdj(fit)
  df <- apply(diag(nrow(adjusted)), 1, function(row) pbkrtest::Lb_ddf(row, vcov(fit), adjusted))
  test <- pbkrtest::KRmodcomp(fit, joint(fixef(fit)))$test["Ftest", ]
  list(std_error = sqrt(diag(as.matrix(adjusted))), df = df, test = c(test$stat, test$ddf))
}
with_mmrm <- function(structure) {
  rows <- transform(data, visit = factor(visit), id = factor(id))
  fit <- mmrm::mmrm(as.formula(paste0("y ~ arm + x + ", structure, "(visit | id)")), rows,
                    method = "Kenward-Roger", vcov = "Kenward-Roger-Linear")
  table <- summary(fit)$coefficients
  test <- mmrm::df_md(fit, joint(coef(fit)))
  list(std_error = table[, 2], df = table[, 3], test = c(test$f_stat, test$denom_df))
}
with_clubsandwich <- function(fit, cluster) {
  cov <- clubSandwich::vcovCR(fit, cluster = cluster, type = "CR2")
  table <- clubSandwich::coef_test(fit, cov)
  test <- clubSandwich::Wald_test(fit, joint(table$beta), cov, test = "HTZ")
  list(std_error = table$SE, df = table$df, test = c(test$Fstat, test$df_denom))
}

if (commandArgs(TRUE) == "kenward-roger") {
  found <- list(data = data, long = long, "kenward-roger" = list(
    slopes = with_pbkrtest("y ~ arm + x + (visit|id)"),
    independent = with_pbkrtest("y ~ arm + x + (1|id) + (0 + visit|id)"),
    nested = with_pbkrtest("y ~ arm + x + (1|site) + (1|id)"),
    crossed = with_pbkrtest("y ~ arm + x + (1|id) + (1|rater)"),
    singular = with_pbkrtest("alike ~ arm + x + (1|id) + (1|rater)"),
    unstructured = with_mmrm("us"),
    autoregressive = with_mmrm("ar1")))
} else {
  found <- jsonlite::read_json("small_samples.json", simplifyVector = TRUE)
  found$cluster <- list(
    slopes = with_clubsandwich(lmer(y ~ arm + x + (visit|id), data, control = control), data$id),
    nested = with_clubsandwich(lmer(y ~ arm + x + (1|site) + (1|id), data, control = control), data$site),
    "by site" = with_clubsandwich(lmer(y ~ arm + x + (1|id), data, control = control), data$site),
    autoregressive = with_clubsandwich(gls(y ~ arm + x, data, corAR1(form = ~ visit | id)), data$id),
    "long and weighted" = with_clubsandwich(lme(y ~ arm + x, long, ~ 1 | id, weights = ~ I(1 / w)), long$id))
}
jsonlite::write_json(found, "small_samples.json", digits = I(8), dataframe = "columns")
