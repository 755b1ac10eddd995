"""Questions that take several comparisons to answer: whether data sets agree."""
