"""The two studies of the paper, and real data in cosmology with the models that predict them."""
