"""What the process may use."""

from pathlib import Path

import pytest

from pennylane_qwhile.engines.runtime import resources


def test_a_containers_memory_limit_counts(monkeypatch, tmp_path):
    if not Path("/proc/meminfo").exists():
        pytest.skip("control groups are Linux's")
    (tmp_path / "none").write_text("max\n")
    (tmp_path / "some").write_text(f"{2**20}\n")
    monkeypatch.setattr(resources, "_LIMITS", [tmp_path / "none", tmp_path / "absent"])
    assert resources.free_memory() > 2**20
    monkeypatch.setattr(resources, "_LIMITS", [tmp_path / "some"])
    assert resources.free_memory() == 0
