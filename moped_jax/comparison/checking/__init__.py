"""What a finished comparison says of its compression, and of the fit of its models."""
