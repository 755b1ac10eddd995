"""Best fits, and the pictures of data beside their models."""
