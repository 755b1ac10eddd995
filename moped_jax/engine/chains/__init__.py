"""The stages for many parameters: Markov chains, and a bridge from them to a Gaussian."""
