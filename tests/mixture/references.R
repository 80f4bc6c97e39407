# Writes references.json. Run from the repository's root: Rscript tests/mixture/references.R
suppressMessages(library(mixtools))
data(RTdata)
x <- as.matrix(RTdata) / 1000
set.seed(1)
best <- function(fit) {
  fits <- replicate(10, { capture.output(f <- fit()); f }, simplify = FALSE)
  fits[[which.max(sapply(fits, `[[`, "loglik"))]]
}
describe <- function(fit, means) {
  o <- order(means)
  list(weights = fit$lambda[o], means = means[o], loglik = fit$loglik, posterior = fit$posterior[1:10, o[1]])
}
multinomial <- function(cuts) {
  fit <- best(function() multmixEM(makemultdata(x, cuts = cuts)$y, k = 2, epsilon = 1e-12))
  c(describe(fit, colSums(fit$posterior * rowMeans(x)) / colSums(fit$posterior)), list(cuts = cuts))
}
normal <- best(function() repnormmixEM(t(x), k = 2, epsilon = 1e-12))
jsonlite::write_json(
  list(
    normal = c(describe(normal, normal$mu), list(sds = normal$sigma[order(normal$mu)])),
    deciles = multinomial(unname(quantile(x, 1:9 / 10))),
    cuts = multinomial(c(1, 1.2, 1.4, 1.6, 2, 2.5, 3, 4, 5))
  ),
  "tests/mixture/references.json", digits = 8, auto_unbox = TRUE, pretty = TRUE
)
