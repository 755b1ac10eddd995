import os
import subprocess
import sys

import pytest

import moped_jax as mj


@pytest.mark.slow
def test_programs_are_kept_even_after_a_first_compilation_and_the_oldest_go(tmp_path):
    for age, name in enumerate(["old-cache", "newer-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(600_000))
        os.utime(tmp_path / name, (age, age))
    script = (
        "import sys, jax, moped_jax as mj; jax.jit(lambda x: x + 1)(1.0)\n"
        "mj.keep_compilations(sys.argv[1], 1e-3); jax.jit(jax.numpy.sin)(1.0)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True)
    names = {path.name.partition("-")[0] for path in tmp_path.iterdir()}
    assert names == {"newer", "notes.txt", "jit_sin"}


def test_a_bad_size_is_refused(tmp_path):
    with pytest.raises(ValueError, match="`gigabytes` must be a positive number"):
        mj.keep_compilations(tmp_path, 0)
