# Writes transformed_references.json for test_transformed.py and test_weights.py. Run it from this folder.
library(lmerTest)
library(emmeans)
emm_options(lmer.df = "satterthwaite")
pups <- read.csv("../../../datasets/ratpup.csv", stringsAsFactors = TRUE)
pups$big <- factor(pups$Lsize > 13)
pups$third <- factor(seq_len(nrow(pups)) %% 3 == 0 & pups$weight > 5.5 | seq_len(nrow(pups)) %% 7 == 0)
numbers <- function(x, ...) {
  x <- as.data.frame(summary(x, infer = TRUE, ...))
  error <- match("SE", names(x))
  unname(as.matrix(cbind(x[, error + c(-1, 0, 2, 3)], x$p.value)))  # estimate, error, limits and p
}
fit <- function(side, terms = "Treatment + sex + Lsize") {
  lmer(as.formula(paste(side, "~", terms, "+ (1 | Litter)")), pups)
}
undone <- function(side, tran, ratios = FALSE, ...) {
  pups$z <<- eval(parse(text = side), pups)
  model <- fit("z")
  means <- emmeans(update(ref_grid(model), tran = tran), "Treatment", type = "response")
  at <- function(size) regrid(emmeans(update(ref_grid(model, at = list(Lsize = size)), tran = tran), c("Treatment", "Lsize")))
  slopes <- contrast(at(mean(pups$Lsize) + c(-1e-4, 1e-4)), list(slope = c(-5e3, 5e3)), by = "Treatment")
  list(means = numbers(means), pairs = numbers(pairs(if (ratios) means else regrid(means)), adjust = "none"),
       slopes = numbers(slopes))
}
thousandth <- list(linkfun = function(mu) 1000 / mu, linkinv = function(eta) 1000 / eta,
                   mu.eta = function(eta) -1000 / eta^2, name = "rate")
transforms <- list(
  "log(weight)" = undone("log(weight)", "log", TRUE),
  "log10(weight)" = undone("log10(weight)", "log10", TRUE),
  "log(weight + 1)" = undone("log(weight + 1)", make.tran("genlog", 1)),
  "sqrt(weight)" = undone("sqrt(weight)", "sqrt"),
  "I(1000/weight)" = undone("1000 / weight", thousandth),
  "I((weight^-0.5 - 1) / -0.5)" = undone("(weight^-0.5 - 1) / -0.5", make.tran("boxcox", -0.5)),
  "asin(sqrt(weight/10))" = undone("asin(sqrt(weight / 10))", make.tran("asin.sqrt", 10)),
  "scale(weight)" = undone("as.vector(scale(weight))", make.tran("scale", y = pups$weight))
)
model <- fit("weight", "Treatment * sex * third + big * sex + Lsize * sex")
shares <- function(...) numbers(emmeans(model, ..., weights = "proportional"))
weights <- list(
  three_others = shares("Treatment"),
  within = shares(~ sex | Treatment),
  kept = shares("sex", at = list(Treatment = c("Control", "Low"))),
  kept_in_by = shares("Treatment", at = list(Treatment = c("Control", "Low"))),
  listed_covariate = shares("sex", at = list(Lsize = c(8, 10, 17))),
  slopes = numbers(emtrends(model, "Treatment", "Lsize", weights = "proportional"))
)
writeLines(jsonlite::toJSON(list(transforms = transforms, weights = weights), digits = I(7)), "transformed_references.json")
