"""``compare`` for a catalogue: a block of objects at a time, in chunks that can be kept and shared."""
