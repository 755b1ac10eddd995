"""``compare`` for a catalogue, in chunks of objects that can be kept and shared."""
