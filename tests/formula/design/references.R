# Writes references.json: R's model matrices on old and new rows, and lme4's random terms.
library(splines)
set.seed(1)
draw <- function(n, low, high) data.frame(
  x = round(runif(n, low, high), 2), k = sample(0:6, n, TRUE), a = sample(c("p", "q", "r"), n, TRUE))
old <- cbind(draw(24, 1, 9), y = round(rnorm(24), 2), g = rep(1:3, 8), h = rep(1:2, each = 12))
new <- draw(5, 0.2, 12)
terms <- c(
  "poly(x, 3)", "poly(x, 2, raw = T)", "scale(x)", "scale(x, center = FALSE)", "bs(x, df = 5)",
  "bs(x, knots = c(3, 6), degree = 2, Boundary.knots = c(0, 10))", "ns(x, 4)", "ns(x, df = 1)",
  "0 + ns(x, knots = c(4, 5), intercept = TRUE)", "I(-x^2 + 1)", "I(k^-1L > 0.4)", "I(2^k^0.5)",
  "I(x > 3 & k < 4 | !k > 0)", "I(k %% 3) + I(k %/% 3)", "I(a %in% c('p', 'r'))", "log(x, 2)",
  "ifelse(a == 'q', x, 0)", "pmax(x - 4, 0)", "relevel(factor(a), ref = 'r')", "a/x", "0 + a:x",
  "factor(a, levels = c('q', 'r', 'p'))", "cut(x, c(0, 3, 6, Inf))", "(x + k + a)^2 - k:a", "(0 + x) + k")
matrices <- lapply(terms, function(term) {
  frame <- model.frame(as.formula(paste("~", term)), old)
  later <- suppressWarnings(model.frame(terms(frame), new, xlev = .getXlevels(terms(frame), frame)))
  list(terms = term, old = unname(model.matrix(terms(frame), frame)),
       new = unname(model.matrix(terms(frame), later)))
})
bars <- c("(x|g)", "(0 + x|g)", "(x - 1|g) + (1|g)", "(x + k||g)", "(1|h/g)", "(0 + a|g) + (x|g:h)")
random <- lapply(bars, function(bar) {
  parts <- lme4::lFormula(as.formula(paste("y ~", bar)), transform(old, g = factor(g), h = factor(h)))$reTrms
  list(terms = bar, blocks = I(unname(lengths(parts$cnms))), ZZt = unname(as.matrix(Matrix::crossprod(parts$Zt))[1:6, ]))
})
jsonlite::write_json(list(old = old, new = new, matrices = matrices, random = random),
                     "references.json", digits = I(11), dataframe = "columns", auto_unbox = TRUE)
