"""From ω to estimates: nuisance models, folds, influence functions and covariances."""
