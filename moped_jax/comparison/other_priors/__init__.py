"""A finished comparison under other priors: reweighted where that is safe, else integrated."""
