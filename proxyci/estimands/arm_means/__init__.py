"""The outcome's mean under each arm, by augmented inverse probability weighting."""
