# Writes the files beside it. Run it in this folder: Rscript make.R
library(haven)

visits <- data.frame(
  y = c(1.5, 0, NA, -2.25, 4, 5),
  n = c(1L, NA, 3L, 4L, 5L, 6L),
  id = c("Zürich", "b", NA, "b", "c", "c"),
  day = as.Date("2024-02-28") + 0:5
)
arms <- c(placebo = 1, low = 2, high = 3)
arm <- c(3, 1, 2, 1, NA, 3)

stata <- transform(visits, arm = labelled(replace(arm, 5, tagged_na("a")), c(arms, refused = tagged_na("a"))))
write_dta(stata, "visits.dta")
spss <- transform(visits, arm = labelled_spss(replace(arm, 5, 9), c(arms, refused = 9), na_values = 9))
write_sav(spss, "visits.sav")
write_sav(spss, "visits.zsav", compress = "zsav")
saveRDS(read_sav("visits.sav", user_na = TRUE), "haven.rds", compress = "xz")
write_xpt(visits, "visits.xpt")
write_sas(visits, "visits.sas7bdat")
system("gzip -nf visits.sas7bdat")

visits$arm <- factor(arm, arms, names(arms))
saveRDS(visits, "visits.rds")
save(visits, arms, file = "visits.RData", compress = "bzip2")
saveRDS(arms, "vector.rds")

types <- data.frame(
  sequence = 1:3,
  truth = c(TRUE, NA, FALSE),
  grade = ordered(c("low", NA, "high"), c("low", "high")),
  time = as.POSIXct("2024-07-01 12:00", tz = "Europe/Oslo") + c(0, 60, NA),
  elapsed = as.difftime(c(1, 2, 3), units = "days"),
  row.names = c("a", "b", "c")
)
types$scaled <- scale(1:3)
types$long <- bit64::as.integer64(c("9007199254740993", "9007199254740992", NA))
saveRDS(types, "types.rds")

# Vectors that R stores as recipes, text in Latin-1, and times at their limits.
latin <- "18\x9624 \xfc"
Encoding(latin) <- "latin1"
odd <- data.frame(countdown = 4:1, latin = latin)
odd$site <- as.character(c(1, 2, NA, 3))
odd$code <- as.character(c(100000L, NA, 7L, 8L))
odd$amount <- as.character(c(0.1 + 0.2, 1e5, NA, 1 / 3))
odd$sex <- labelled(c("M", "F", NA, "M"), c(Male = "M", Female = "F"))
odd$named <- c(a = 1.5, b = 2.5, c = 3.5, d = 4.5)
odd$founded <- as.Date(c("1477-10-07", NA, "2024-02-29", "9999-12-31"))
odd$first <- as.Date("2024-01-01") + c(0, Inf, NA, 1)
attr(odd$named, "transform") <- function(x) x + 1
saveRDS(odd, "odd.rds")

double <- compiler::cmpfun(function(x) 2 * x)
model <- lm(y ~ n, visits)
notes <- list2env(list(a = 1, call = quote(f(x, b = 2))))
save(double, visits, model, notes, file = "workspace.RData", compress = "xz")
bytes <- as.raw(1:3)
package <- as.environment("package:stats")
nested <- compiler::cmpfun(eval(call("function", NULL, call("g", double, function(x) x, .BaseNamespaceEnv))))
save(bytes, package, nested, visits, file = "exotic.RData", compress = "xz")

write_sas(data.frame(arm = structure(c(2, 1), format.sas = "arm8.")), "arms.sas7bdat")
system("gzip -nf arms.sas7bdat")
