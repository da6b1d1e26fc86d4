"""From a frame with a row for each person and visit to the study of a hidden event."""
