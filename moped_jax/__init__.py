"""Bayesian model comparison on extremely compressed data."""
