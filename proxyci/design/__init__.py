"""From the user's call to a study: roles, arms, proxies, support and survey."""
