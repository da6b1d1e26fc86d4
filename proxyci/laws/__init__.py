"""Laws of a hidden variable. Each gives ω, and knows nothing of the estimand that it serves."""
