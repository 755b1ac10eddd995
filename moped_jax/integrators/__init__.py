"""Ways to integrate a likelihood over a prior. They know nothing of compression."""
