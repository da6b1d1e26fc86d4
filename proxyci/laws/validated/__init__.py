"""A hidden variable that is verified in a subsample, with no assumption on the proxies."""
