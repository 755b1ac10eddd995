"""The second step of ``compare``: choose the summaries."""
