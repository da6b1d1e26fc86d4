# Design-based covariances from R's survey package, on NHANES's design.
#
#   Rscript survey.R nhanes_diabetes.csv > survey.csv
#   Rscript survey.R nhanes_diabetes.csv influence.csv > other.csv
#
# The first form writes the frozen output that test_survey.py reads. The second takes influence
# values from a file with the column seqn and one column a parameter, not multiplied by the weights.
# People who are absent from that file, or have a missing value in it, lie outside the domain.

suppressPackageStartupMessages(library(survey))

arguments <- commandArgs(trailingOnly = TRUE)
if (!length(arguments) %in% 1:2) stop("usage: Rscript survey.R NHANES_CSV [INFLUENCE_CSV]")
d <- read.csv(arguments[1])

if (length(arguments) == 2) {
  given <- read.csv(arguments[2], check.names = FALSE)
  stopifnot("seqn" %in% names(given), !anyDuplicated(given$seqn), all(given$seqn %in% d$seqn))
  values <- as.matrix(given[match(d$seqn, given$seqn), names(given) != "seqn", drop = FALSE])
} else {
  values <- with(d, cbind(glucose = log(fasting_glucose), high = fasting_high, mixed = female * age / 50))
}

report <- function(case, data = d, keep = TRUE, lonely = "fail", ids = ~psu, strata = ~stratum,
                   weights = ~wt_fasting) {
  options(survey.lonely.psu = lonely)
  keep <- keep & complete.cases(values)
  design <- svydesign(ids = ids, strata = strata, weights = weights, data = data, nest = TRUE)[keep, ]
  v <- vcov(svymean(values[keep, , drop = FALSE], design))
  data.frame(
    case = case, lonely = lonely, df = degf(design), row = colnames(values)[row(v)],
    column = colnames(values)[col(v)], covariance = sprintf("%.15e", v)
  )
}

results <- report("full")
if (length(arguments) == 1) {
  # The domain empties some clusters, and strata 50 and 60 altogether.
  domain <- with(d, age >= 60 & !(stratum %% 7 == 0 & psu == 1) & !stratum %in% c(50, 60))
  zeroed <- transform(d, wt_fasting = wt_fasting * domain)
  merged <- transform(d, psu = ifelse(stratum %% 10 == 0, 1, psu))
  results <- rbind(
    results,
    report("unweighted", transform(d, wt_fasting = 1)),
    report("clusters", transform(d, psu = 10 * stratum + psu), strata = NULL),
    report("strata", ids = ~1),
    report("strata_domain", keep = domain, ids = ~1),
    report("domain", keep = domain),
    report("zero_weights", zeroed)
  )
  for (lonely in c("remove", "certainty", "adjust", "average")) {
    results <- rbind(
      results,
      report("lonely", merged, lonely = lonely),
      report("lonely_domain", merged, keep = domain, lonely = lonely)
    )
  }
}
cat(sprintf("# survey %s, R %s\n", packageVersion("survey"), getRversion()))
write.csv(results, stdout(), row.names = FALSE)
