# Writes comparisons.json: emmeans' means, slopes and adjusted differences on the data of testing_references.R.
suppressMessages({library(lmerTest); library(emmeans)})
emm_options(lmer.df = "satterthwaite", msg.interaction = FALSE)
data <- as.data.frame(jsonlite::read_json("../testing_references.json", simplifyVector = TRUE)$data)

case <- function(terms, by, of = NULL, within = NULL, at = NULL, pairwise = FALSE, versus = NULL, adjust = NULL,
                 label = versus) {
  fit <- lmer(as.formula(paste("y ~", terms, "+ (1|g)")), data, control = lmerControl(optimizer = "bobyqa"))
  specs <- if (is.null(by)) ~1 else rev(by)  # emmeans varies its first factor fastest
  grid <- if (is.null(of)) emmeans(fit, specs, by = within, at = as.list(at), data = data) else
    emtrends(fit, specs, var = of, by = within, at = as.list(at), delta.var = 1e-6, data = data)
  if (pairwise) grid <- pairs(grid)
  if (!is.null(versus)) grid <- contrast(grid, "trt.vs.ctrl", ref = versus)
  method <- if (!is.null(adjust)) adjust else if (pairwise) "tukey" else if (is.null(versus)) "none" else "mvt"
  set.seed(1)  # "mvt" is Dunnett's exact law, by simulation; emmeans' default only approximates it
  found <- as.data.frame(summary(grid, infer = TRUE, adjust = method))
  at <- lapply(at, function(values) if (length(values) > 1) I(values) else values)
  arguments <- list(of = of, by = by, within = within, at = if (length(at)) at, pairwise = pairwise,
                    versus = label, adjust = adjust)
  list(terms = terms, arguments = Filter(Negate(is.null), arguments),
       table = unname(as.matrix(found[ncol(found) - c(6:2, 0)])))
}

jsonlite::write_json(list(
  case("a * b + x", "a", within = "b"),
  case("a * b + x", "a", within = "b", pairwise = TRUE),
  case("a * b + x", "a", within = "b", versus = "q"),
  case("a * b + x", "a", within = "b", versus = "q", adjust = "holm"),
  case("a * b + x", "a", pairwise = TRUE, adjust = "bonferroni"),
  case("a * b + x", "a", pairwise = TRUE, adjust = "none"),
  case("a * b + x", "a", adjust = "bonferroni"),
  case("a * b + x", "a", at = list(b = c("u", "w"))),
  case("a * flag + x", c("a", "flag"), versus = 1, label = "p, False"),
  case("a * flag + x", c("a", "flag"), adjust = "holm"),
  case("site * x + a", "site", versus = "k", at = list(x = 8)),
  case("a * log(x) + z", "a", at = list(x = c(2, 7))),
  case("a * log(x) + z", "a", within = "x", at = list(x = c(2, 7), z = 1), pairwise = TRUE),
  case("a * poly(x, 2)", "x", within = "a", at = list(x = c(2, 5, 8)), pairwise = TRUE),
  case("a * x + b", "a", of = "x"),
  case("a * x + b", NULL, of = "x"),
  case("a * x + b", "a", of = "x", pairwise = TRUE),
  case("a * b * x", "a", of = "x", within = "b", versus = "p"),
  case("a * log(x) + z", "a", of = "x", at = list(x = 1.5)),
  case("a * poly(x, 3)", "a", of = "x", within = "x", at = list(x = c(2, 8))),
  case("x * z + I(x^2)", "z", of = "x", at = list(z = c(-1, 1)))
), "comparisons.json", digits = I(7), auto_unbox = TRUE, na = "null")
