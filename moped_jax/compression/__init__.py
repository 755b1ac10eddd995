"""From models and noise to summaries, and to the likelihood of those summaries."""
