# Writes functions.json: R's values of operators and listed functions. Run in this folder: Rscript functions.R
library(splines)
set.seed(1)
data <- data.frame(
  y = round(rnorm(20), 2), x = round(runif(20, 1, 9), 3), k = rep(1:4, 5), m = sample(-3:6, 20, TRUE),
  a = sample(c("p", "q", "r"), 20, TRUE), tied = c(rep(0, 9), 1:11), power = 10^(0:19 %% 7),
  half = c(0.15, 0.25, 0.35, 0.45, 2.675, 1.005, -0.15, 2.5, 3.5, 150, 250, 0.285, 1:8 / 8))
matrix_of <- function(term) unname(model.matrix(as.formula(paste("~", term)), data))

# Every pair of binary operators, and each behind every unary one.
binary <- c("^", "%%", "%/%", "%in%", "*", "/", "+", "-", "<", ">=", "==", "!=", "&", "|")
operand <- function(operator, name) ifelse(operator == "%in%", "c(1, 2)", name)
pairs <- expand.grid(first = binary, second = binary, stringsAsFactors = FALSE)
signed <- expand.grid(sign = c("-", "!"), operator = binary, stringsAsFactors = FALSE)
sums <- c(
  with(pairs, paste("m", first, operand(first, "k"), second, operand(second, "3"))),
  with(signed, paste(sign, "m", operator, operand(operator, "k"))),
  with(signed[signed$operator != "%in%", ], paste("m", operator, sign, "k - 1")),
  "m %in% -1:2", "m %in% 4:2^1", "2 * m %in% 1:3 + 1", "2^-k * 3", "x %% -0.7", "x %/% 0.7", "1e1L %/% k")
# Not recycled: a list as the left operand of ^.
sums <- sums[!grepl("c(1, 2) ^", sums, fixed = TRUE)]
values <- lapply(sums, function(text) tryCatch(as.numeric(eval(str2lang(text), data)), error = function(e) NA))
names(values) <- sums
values <- Filter(function(v) all(is.finite(v)) && all(abs(v) < 1e12), values)

terms <- c(
  sprintf("%s(x)", c("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "floor", "ceiling", "sin", "cos",
                     "tan", "atan", "sinh", "cosh", "tanh", "as.integer", "as.numeric", "scale")),
  "abs(m)", "sign(m)", "asin(x/10)", "acos(x/10)", "as.integer(m/2)", "log(x, base = 3)", "floor(log(power, 10))",
  "round(half)", "round(half, 1)", "round(half, digits = 2)", "round(half, -2)", "pmin(x, k, 3)", "pmax(m, k)",
  "ifelse(m, x, 0)", "ifelse(m > 0, 'up', 'down')", "scale(x, 2, 3)", "scale(x, scale = FALSE)", "scale(x, 2)",
  "scale(poly(x, 2))", "scale(splines::ns(x, 2), center = FALSE)", "poly(x, degree = 4)",
  "ns(tied, 3)", "ns(-tied, 4)", "bs(tied, df = 5)", "bs(x, 4, degree = 1)", "ns(x, 3, Boundary.knots = c(2, 8))",
  sprintf("I(x > %s(x))", c("mean", "median")), sprintf("I(x/%s(x))", c("sd", "min", "max")),
  "I(x - mean(x, na.rm = TRUE))", "I(x - quantile(x, 0.3))", "cut(x, quantile(x), include.lowest = TRUE)",
  "cut(k, c(0, 2, 4), c('low', 'high'))", "cut(k, c(1, 2, 4), right = FALSE, include.lowest = TRUE)",
  "cut(k, c(0, 1, 3, 4), labels = FALSE)", "cut(k, c(0, 1, 3, 4), FALSE)", "as.factor(m)", "factor(k, 4:1)",
  "factor(k, labels = c('d', 'c', 'b', 'a'))", "factor(k, labels = 'L')", "factor(k, 4:1, c('b', 'a', 'a', 'c'))",
  "relevel(factor(k, labels = c('d', 'c', 'b', 'a')), 'b')", "relevel(factor(a), 3)", "relevel(factor(k*10), 2)",
  "relevel(factor(a, c('r', 'p', 'q')), 2)", "relevel(relevel(factor(a), 'q'), 'r')",
  "factor(relevel(factor(a), 'q'), c('r', 'p', 'q'))", "lme4::dummy(a, 'q')",
  sprintf("C(factor(k), contr.%s%s)", c("treatment", "sum", "helmert", "poly", "SAS"), rep(c("", "(4)"), each = 5)),
  "C(factor(a), contr.treatment(3, base = 2))", "C(factor(k - 1), contr.treatment(4, 3))",
  "C(factor(a), contr.treatment(n = 3))", "C(factor(a), 'contr.sum')",
  "C(factor(k), contr.poly(4, scores = c(1, 2, 4, 8)))")
jsonlite::write_json(list(data = data, values = values, matrices = sapply(terms, matrix_of, simplify = FALSE)),
                     "functions.json", digits = I(11), dataframe = "columns")
