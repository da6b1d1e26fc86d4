# Standard errors of the mean of influence values, from R's survey package. replicates.py runs this for each case.
#
#   Rscript replicates.R CASE FILE
#
# The file has the columns of tests/surveys.py, any replicates, and the influence values ATE, POM0 and POM1.

suppressPackageStartupMessages(library(survey))

case <- commandArgs(trailingOnly = TRUE)[1]
d <- read.csv(commandArgs(trailingOnly = TRUE)[2])
replicated <- function(...) suppressWarnings(svrepdesign(data = d, repweights = "rep[0-9]+", weights = ~w, ...))
clustered <- function(fpc) svydesign(~psu, strata = ~stratum, weights = ~w, fpc = fpc, data = d, nest = TRUE)

design <- switch(case,
  "jk1" = replicated(type = "JK1"),
  "jkn" = replicated(type = "JKn", rscales = rep(0.5, 30)),
  "brr" = , "brr in a subset" = replicated(type = "BRR"),
  "fay" = replicated(type = "Fay", rho = 0.3),
  "sdr" = replicated(type = "successive-difference", mse = TRUE),
  "bootstrap" = replicated(type = "bootstrap"),
  "own" = replicated(type = "other", scale = 0.03, rscales = (0:39) / 20),
  "jkn in a subset" = replicated(type = "JKn", rscales = rep(0.5, 30), mse = TRUE),
  "fpc sizes" = , "fpc in a subset" = clustered(~size),
  "fpc fractions" = clustered(~share),
  "fpc of rows" = svydesign(~1, strata = ~stratum, weights = ~w, fpc = ~people, data = d),
  "fpc as weights" = svydesign(~psu, strata = ~stratum, fpc = ~size, data = d, nest = TRUE),
  "fpc alone" = svydesign(~1, fpc = rep(4000, nrow(d)), data = d)
)
if (grepl("subset", case)) design <- subset(design, old == "True")
cat(sprintf("%.15e", SE(svymean(~ ATE + POM0 + POM1, design))), degf(design), sep = ",")
