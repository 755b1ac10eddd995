"""Cobaya inputs as models. Cobaya is an extra, which is imported on use."""
