# Writes spellings.json, lme4's ML log-likelihoods. Run in this folder: Rscript spellings.R
library(lme4)

data <- transform(sleepstudy, Subject = as.integer(as.character(Subject)), late = Days > 4, f = c("a", "b", "c"))
data$y <- data$Reaction + (data$Subject * (1 + seq(0, 179) %% 3)^2) %% 97

logliks <- function(...) sapply(c(...), function(formula) {
  as.numeric(logLik(lmer(as.formula(formula), data, REML = FALSE)))
}, simplify = FALSE)

jsonlite::write_json(list(
  same = logliks(
    "y ~ 0 + late + (1|Subject)",
    "y ~ Days:late + (1|Subject)",
    "y ~ f:late + (1|Subject)",
    "y ~ Days + (0 + late|Subject)",
    "y ~ Days*(Days >= 5) + (1|Subject)",
    "y ~ Days:(f == 'b') + (1|Subject)",
    "y ~ . - Subject - Reaction + (1|Subject)",
    "y ~ (. - Subject - Reaction)^2 + (Days|Subject)",
    "y ~ splines::ns(Days, 3) + (1|Subject)",
    "y ~ as.integer(Days/3) + (1|Subject)",
    "y ~ as.character(Days) + (1|Subject)",
    "y ~ Days + (1|Subject) + (0 + dummy(f, 'c')|Subject)"
  ),
  redundant = logliks(
    "y ~ Days + (1|Subject) + (0 + f|Subject)",
    "y ~ Days + (Days|Subject) + (1|Subject)",
    "y ~ Days + (1|Subject) + (1|Subject)"
  ),
  diagonal = logliks(paste(
    "y ~ Days + (1|Subject) + (0 + dummy(f, 'a')|Subject) +",
    "(0 + dummy(f, 'b')|Subject) + (0 + dummy(f, 'c')|Subject)"
  ))[[1]]
), "spellings.json", auto_unbox = TRUE, digits = 6, pretty = TRUE)
