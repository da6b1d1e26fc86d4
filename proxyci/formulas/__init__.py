"""From text to designs, on patsy: parsing, evaluating factors, and assembling their columns."""
