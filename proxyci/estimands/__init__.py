"""What is estimated. Each gives a full-data equation, and knows nothing of the law that stands in for the data."""
