import jax
import numpy as np

from moped_jax.base import shared_work as processes


def test_processes_share_only_their_results_under_numpy_before_2_2(monkeypatch):
    def old_savez(file, savez=np.savez, **arrays):
        """Which takes `allow_pickle` for the name of one more array."""
        savez(file, **{name.replace("allow_pickle", "stray"): x for name, x in arrays.items()})

    monkeypatch.setattr(np, "savez", old_savez)
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    monkeypatch.setattr(processes, "from_all_processes", lambda own: np.stack([own, own]))
    shared = processes.in_all_processes(lambda: [{"full/0": np.arange(2.0)}])
    np.testing.assert_equal(processes.concatenated(shared), {"full/0": np.tile([0.0, 1.0], 2)})
