"""Likelihoods and posteriors in the forms of other libraries."""
