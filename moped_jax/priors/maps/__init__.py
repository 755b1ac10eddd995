"""From a NumPyro distribution to a map that turns standard normals into its values."""
