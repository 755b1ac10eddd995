"""Importance sampling: for one data set, and for a batch on a shared bank of points."""
