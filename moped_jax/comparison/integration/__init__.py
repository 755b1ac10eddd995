"""The third step of ``compare``: integrate every model, for one data set or many."""
