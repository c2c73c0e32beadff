# Writes the files beside it. Run `Rscript make.R` in this folder, with the package haven.
library(haven)
trial <- data.frame(
  dose = factor(c("high", "low", "high", "low"), c("none", "low", "high")),
  site = c("Z\u00fcrich", "NA", "Bern", "Bern"),
  day = as.Date(c("1970-01-03", "2024-02-29", "1959-12-31", "2024-03-01")),
  seen = as.POSIXct("1970-01-02 18:00:00", tz = "UTC") + 86400 * 0:3,
  down = 4:1,
  y = structure(c(1.5, NA, -2.25, 40), label = "Weight")
)
trial$cured <- labelled(c(0, 1, 1, 0), c(no = 0, yes = 1))
trial$age <- labelled(c(30, 41, 90, 30), c("90 or older" = 90))
trial$rating <- labelled_spss(c(1, 3, 9, -1), c(bad = 1, fair = 2, good = 3, refused = 9), na_values = 9, na_range = c(-5, -1))
saveRDS(trial, "trial.rds")
saveRDS(trial, "trial_ascii.rds", ascii = TRUE, compress = FALSE, version = 2)
dump("trial", "trial.R")
prior_sd <- 2.5
helper <- function() stop("This must not run.")
save(trial, prior_sd, helper, file = "trial.rda", compress = "xz")
write_sav(trial, "trial.sav")
trial$rating <- labelled(c(1, 3, tagged_na("a"), NA), c(bad = 1, fair = 2, good = 3, refused = tagged_na("a")))
write_dta(trial, "trial.dta")
saveRDS(matrix(1:6, 2, dimnames = list(c("b", "a"), c("u", "v", "w"))), "X.rds", compress = "bzip2")
saveRDS(c(1.5, 2.5, 3.5), "y.rds", compress = FALSE)
saveRDS(list(g = as.character(c(7L, NA, 5L)), flag = c(TRUE, NA, FALSE), u = c(b = 2, a = 1)), "list.rds")
