# Writes links.json. Run it from this folder, with lme4, glmmTMB, ordinal and sandwich installed.
suppressMessages({library(lme4); library(glmmTMB); library(ordinal); library(sandwich)})
bundled <- function(name) read.csv(sprintf("../../../datasets/%s.csv", name), stringsAsFactors = TRUE)
cbpp <- bundled("cbpp")
epil <- bundled("epil")
wine <- transform(bundled("wine"), rating = ordered(rating))
wald <- function(beta, cov) drop(beta %*% solve(cov, beta))

herds <- glmer(cbind(incidence, size - incidence) ~ factor(period) + (1 | herd), cbpp, binomial, nAGQ = 15)
judges <- clmm(rating ~ temp * contact + (1 | judge), wine, nAGQ = 15,
               contrasts = list(temp = "contr.sum", contact = "contr.sum"))
additive <- clmm(rating ~ temp + contact + (1 | judge), wine, nAGQ = 15)
inflated <- glmmTMB(y ~ lbase + trt, epil, nbinom2, ziformula = ~lbase, dispformula = ~trt)
counts <- glm(y ~ lbase + trt + V4, poisson, epil, control = list(epsilon = 1e-12))
without <- t(sapply(unique(epil$subject), function(s) coef(update(counts, subset = subject != s))))

cat(jsonlite::toJSON(digits = 7, auto_unbox = TRUE, list(
  herds = list(period = wald(fixef(herds)[-1], as.matrix(vcov(herds))[-1, -1]),
               profile = unname(confint(herds, quiet = TRUE)[c(2:5, 1), ])),
  judges = list(z = unname(coef(summary(judges))[5:7, "z value"]),
                std_error = unname(coef(summary(additive))[c(5, 6, 1:4), "Std. Error"]),
                profile = unname(confint(clm(rating ~ temp + contact, data = wine)))),
  inflated = lapply(coef(summary(inflated)), function(table) unname(table[, 1:2])),
  counts = list(cluster = unname(sqrt(diag(vcovCL(counts, epil$subject, type = "HC2")))),
                jackknife = unname(sqrt(diag(cov(without)) * (nrow(without) - 1)^2 / nrow(without))))
)), "\n", file = "links.json", sep = "")
