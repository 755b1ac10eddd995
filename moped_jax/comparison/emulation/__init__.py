"""Before all else, ``compare`` replaces each slow code by an emulator, and checks that."""
