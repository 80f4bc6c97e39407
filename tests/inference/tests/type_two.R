# Writes type_two.json: lmerTest's type II tables, on the rows of ../testing_references.json.
suppressMessages(library(lmerTest))
data <- as.data.frame(jsonlite::read_json("../testing_references.json", simplifyVector = TRUE)$data)
table_of <- function(terms, type = 2, ddf = "Satterthwaite") {
  fit <- suppressMessages(lmer(
    as.formula(paste("y ~", terms, "+ (1|g)")), data, control = lmerControl(optimizer = "bobyqa")))
  table <- suppressMessages(anova(fit, type = type, ddf = ddf))
  list(terms = terms, inference = tolower(ddf), names = I(rownames(table)),
       table = unname(as.matrix(table[c(5, 3, 4, 6)])))
}
tables <- c(
  lapply(c(
    "a * b", "a * site + x", "a * x", "a * b * x", "a * b * flag", "a * b + a * site", "x * z + I(x^2)", "site",
    "0 + a * b", "0 + site + x", "a + a:x", "a * gap", "a * corner + x", "a * gap * z", "x + twice + a",
    "factor(dose) * flag"), table_of),
  list(table_of("a * site + x", ddf = "Kenward-Roger")),
  # Where each term contains the one before it, type II is sequential. lmerTest's own type II is not.
  lapply(c("a / b", "x + x:a"), table_of, type = 1))
jsonlite::write_json(tables, "type_two.json", digits = I(8), auto_unbox = TRUE, na = "null")
