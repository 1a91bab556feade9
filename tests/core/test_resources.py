import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import mcbhatta as mb
from mcbhatta.core.execution.parallel import serial_blas


def test_overlapping_calls_give_blas_its_threads_back():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before, first, second = counts(), serial_blas(), serial_blas()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert counts() == {1}
        second.__exit__(None, None, None)
        assert counts() == before != {1}


def test_the_memory_check_can_be_overridden(monkeypatch):
    counts = np.ones((2000, 600), int)
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("", (), {"available": 10**8}))
    with pytest.raises(mb.InputError, match="set MCBHATTA_MEMORY_GB"):
        mb.fit(counts)
    monkeypatch.setenv("MCBHATTA_MEMORY_GB", "lots")
    with pytest.raises(mb.InputError, match="a positive number"):
        mb.fit(counts)
    monkeypatch.setenv("MCBHATTA_MEMORY_GB", "inf")
    monkeypatch.setattr("mcbhatta.fitting.fit.criticise", lambda *_: None)
    np.testing.assert_allclose(mb.fit(counts).result.estimate, 1 / 600)
