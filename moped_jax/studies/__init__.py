"""Monte Carlo studies: the sampling distributions of ln Z and ln B, at any size."""
