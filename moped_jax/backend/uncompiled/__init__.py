"""Small programs run in NumPy, as to compile one would take longer than dozens of its calls."""
