"""The two studies of the paper: supernova cosmology, and a sine against a parabola."""
