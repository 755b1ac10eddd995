"""The rows of a batch: the two shortcuts that they try first, and the stages for many at once."""
