# Writes testing_references.json: lmerTest's type III tables, emmeans' means and lme4's profile intervals.
suppressMessages({library(lmerTest); library(emmeans)})
set.seed(3)
n <- 110
data <- data.frame(
  g = sample(1:14, n, TRUE), a = sample(c("p", "q", "r"), n, TRUE, 3:1), b = sample(c("u", "v", "w"), n, TRUE),
  flag = runif(n) < 0.4, dose = sample(c(1, 2, 5), n, TRUE), x = round(runif(n, 1, 9), 1),
  z = round(rnorm(n), 1), w = sample(1:3, n, TRUE))
data$site <- c("k", "l", "m")[data$g %% 3 + 1]
data$twice <- 2 * data$x
data$y <- with(data, round(rnorm(14)[g] + 0.3 * x + (a == "q") + 0.1 * x * (b == "v") + rnorm(n), 2))
data$gap <- with(data, ifelse(a == "q" & b == "w", "u", b))     # the cell q, w is empty
data$corner <- with(data, ifelse(a == "p" & b == "u", "v", b))  # the reference cell is empty
fit <- function(terms, reml = TRUE) suppressMessages(lmer(
  as.formula(paste("y ~", terms, "+ (1|g)")), data, REML = reml, control = lmerControl(optimizer = "bobyqa")))

tables <- lapply(c(
  "a * b", "a * site + x", "a * x", "a * b * x", "a * b * flag", "a * poly(x, 2)", "x * z + I(x^2)", "site",
  "0 + a * b", "0 + site + x", "0 + a", "a + a:x", "a * gap", "a * corner + x", "a * gap * z",
  "x + twice + a", "factor(dose) * flag", "a / b", "a / b / flag", "a / b * x", "x + x:a", "a / gap"),
  function(terms) {
  table <- suppressMessages(anova(fit(terms)))
  list(terms = terms, names = I(rownames(table)), table = unname(as.matrix(table[c(5, 3, 4, 6)])))
})

means <- lapply(list(
  list("a * b + x", "a"), list("a * b + x", c("a", "b")), list("site * x + flag", "site"),
  list("a * flag + log(x)", "flag"), list("factor(dose) * a + z", "dose"), list("factor(dose) * a + z", "a"),
  list("a + offset(log(x)) + z", "a"), list("a * x + I(x^2)", "a"), list("0 + a + b", "b"),
  list("a * gap", "a"), list("a * gap", c("a", "gap")), list("a * poly(x, 2)", "a")), function(case) {
  grid <- suppressMessages(emmeans(fit(case[[1]]), case[[2]], lmer.df = "satterthwaite", data = data))
  found <- summary(grid)
  pairs <- summary(pairs(grid), infer = TRUE)
  list(terms = case[[1]], by = I(case[[2]]), levels = as.matrix(format(found[case[[2]]])),
       means = unname(as.matrix(found[c("emmean", "SE", "df", "lower.CL", "upper.CL")])),
       pairs = if (length(case[[2]]) == 1)
         unname(as.matrix(pairs[c("estimate", "SE", "df", "lower.CL", "upper.CL", "p.value")])))
})

joint <- contest(fit("a * site + x"), rbind(c(0, 2, -1, rep(0, 7)), c(0, 0, 0, 1, 0, 1, rep(0, 4))), rhs = c(1, 0))

profiles <- lapply(list(
  list("Reaction ~ Days + (Days|Subject)", "sleepstudy"), list("Yield ~ 1 + (1|Batch)", "dyestuff2"),
  list("diameter ~ 1 + (1|plate) + (1|sample)", "penicillin"),
  list("distance ~ age + (age|Subject)", "orthodont")), function(case) {
  rows <- read.csv(file.path("../../datasets", paste0(case[[2]], ".csv")))
  ends <- suppressWarnings(suppressMessages(confint(lme4::lmer(as.formula(case[[1]]), rows), oldNames = FALSE)))
  list(formula = case[[1]], data = case[[2]], names = rownames(ends), ends = unname(ends))
})

jsonlite::write_json(
  list(data = data, anova = tables, means = means, joint = unlist(joint[c(5, 3, 4, 6)]), profiles = profiles),
  "testing_references.json", digits = I(8), dataframe = "columns", auto_unbox = TRUE, na = "null")
