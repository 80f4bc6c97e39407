# Writes references.json. Run from the project's root: Rscript tests/models/references.R
suppressMessages({library(lmerTest); library(nlme); library(jsonlite)})
load <- function(name) {
  data <- read.csv(file.path("datasets", paste0(name, ".csv")), stringsAsFactors = TRUE)
  data$w <- 1 + seq_len(nrow(data)) %% 3
  data
}

lme4_case <- function(name, formula, reml, weighted = FALSE) {
  data <- load(name)
  data$used <- if (weighted) data$w else 1
  control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
  fit <- suppressMessages(lmer(as.formula(formula), data, REML = reml, weights = used, control = control))
  table <- coef(summary(fit))
  list(data = name, formula = formula, reml = reml, weighted = weighted, loglik = as.numeric(logLik(fit)),
       n_params = attr(logLik(fit), "df"), sigma = sigma(fit), singular = isSingular(fit),
       fixef = I(unname(table[, 1])), std_error = I(unname(table[, 2])), df = I(unname(table[, 3])),
       fitted = unname(head(fitted(fit))), variances = I(sort(unname(unlist(lapply(VarCorr(fit), diag))))))
}
formulas <- list(
  c("sleepstudy", "Reaction ~ Days + (Days|Subject)"),
  c("sleepstudy", "Reaction ~ Days + offset(3 * Days) + (Days||Subject)"),
  c("orthodont", "distance ~ age * Sex + (1|Subject)"),
  c("oxboys", "height ~ poly(age, 2) + (age + I(age^2)|Subject)"),
  c("dyestuff2", "Yield ~ 1 + (1|Batch)"),
  c("penicillin", "diameter ~ 1 + (1|plate) + (1|sample)"),
  c("oats", "yield ~ nitro + Variety + offset(nitro^2) + (1|Block/Variety)"),
  c("pixel", "pixel ~ day + I(day^2) + (day|Dog) + (1|Dog:Side)")
)
lme4_cases <- list()
for (f in formulas) for (reml in c(FALSE, TRUE)) for (weighted in c(FALSE, TRUE))
  lme4_cases[[length(lme4_cases) + 1]] <- lme4_case(f[1], f[2], reml, weighted)

nlme_case <- function(name, formula, options, fixed, random, method, ...) {
  fit <- lme(fixed, load(name), random, method = method, ...)
  structure <- fit$modelStruct$corStruct
  list(data = name, formula = formula, options = options, reml = method == "REML",
       loglik = as.numeric(logLik(fit)), n_params = attr(logLik(fit), "df"), fixef = I(unname(fixef(fit))),
       std_error = I(unname(sqrt(diag(vcov(fit))))),
       phi = I(if (is.null(structure)) numeric() else unname(coef(structure, unconstrained = FALSE))),
       standardized = unname(head(as.numeric(resid(fit, type = "normalized")), 12)))
}
nlme_cases <- list()
for (method in c("ML", "REML")) nlme_cases <- c(nlme_cases, list(
  nlme_case("milk", "protein ~ Time + (1|Cow)", list(correlation = list("AR", 2, "Time")),
            protein ~ Time, ~ 1 | Cow, method, correlation = corARMA(form = ~ Time, p = 2)),
  nlme_case("ovary", "follicles ~ sin(2*pi*Time) + (1|Mare)", list(correlation = list("ContinuousAR", "Time")),
            follicles ~ sin(2 * pi * Time), ~ 1 | Mare, method, correlation = corCAR1(form = ~ Time)),
  nlme_case("sleepstudy", "Reaction ~ Days + (1|Subject)", list(correlation = list("AR"), dispersion = "~ Days"),
            Reaction ~ Days, ~ 1 | Subject, method, correlation = corAR1(), weights = varExp(form = ~ Days)),
  nlme_case("ratpup", "weight ~ Lsize + (1|Litter)", list(dispersion = "~ Treatment"),
            weight ~ Lsize, ~ 1 | Litter, method, weights = varIdent(form = ~ 1 | Treatment)),
  nlme_case("sleepstudy", "Reaction ~ Days + (0 + Days|Subject)", list(correlation = list("Exchangeable")),
            Reaction ~ Days, ~ 0 + Days | Subject, method, correlation = corCompSymm())
))
lines <- function(cases) paste(sapply(cases, toJSON, auto_unbox = TRUE, digits = I(9)), collapse = ",\n")
cat('{"lme4": [\n', lines(lme4_cases), '\n], "nlme": [\n', lines(nlme_cases), "\n]}\n",
    sep = "", file = "tests/models/references.json")
