"""From any container to columns: dtypes, words, codes for missing answers, the index, and the rows to use."""
