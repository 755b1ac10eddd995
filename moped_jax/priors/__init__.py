"""Priors: which are accepted, and how they become a standard normal."""
