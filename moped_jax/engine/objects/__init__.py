"""Rows that share no predictions, but take the steps of a short stage side by side."""
