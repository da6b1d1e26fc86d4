"""Working models that an estimate needs but does not report: regressions, learners, missingness and folds."""
