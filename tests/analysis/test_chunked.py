import os
import signal
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from distributed import Client, LocalCluster

import mcbhatta as mb
from mcbhatta.analysis import chunked
from mcbhatta.cli import main
from mcbhatta.io.draws import stores
from tests.helpers import allow_unreliable

pytestmark = allow_unreliable
CHUNKS = [{"a": 2}, {"chain": 1}, {"chain": 1, "draw": 7}, {"draw": 40, "a": 4, "b": 3, "k": 2}]


@pytest.fixture
def draws(rng, monkeypatch):
    monkeypatch.setattr(chunked, "CHUNK_BYTES", 30_000)
    return xr.DataArray(
        rng.dirichlet([1, 2, 3], (2, 150, 6, 5)), dims=["chain", "draw", "a", "b", "k"], name="p"
    )


@pytest.mark.parametrize("chunks", CHUNKS)
@pytest.mark.parametrize("through_disk", [False, True])
def test_same_result_as_in_memory(rng, draws, chunks, through_disk, monkeypatch, tmp_path):
    if through_disk:
        monkeypatch.setattr(chunked, "REGROUP_IN_MEMORY_BYTES", 0)
    weights = rng.uniform(0.8, 1.2, (2, 150))
    with dask.config.set(temporary_directory=str(tmp_path)):
        xr.testing.assert_allclose(
            mb.estimate(draws.chunk(chunks), weights=weights),
            mb.estimate(draws, weights=weights),
            rtol=1e-12,
        )
    assert not list(tmp_path.iterdir())


def test_the_other_analyses(rng, draws):
    lazy, own = draws.chunk(draw=50), {"mine": rng.dirichlet([1, 1, 1], (6, 5))}
    xr.testing.assert_allclose(mb.compare(lazy, estimators=own), mb.compare(draws, estimators=own))
    xr.testing.assert_allclose(mb.moments(lazy), mb.moments(draws))
    xr.testing.assert_allclose(mb.estimate(lazy, binary=True), mb.estimate(draws, binary=True))
    xr.testing.assert_allclose(mb.estimate(lazy[:, :, 0, 0]), mb.estimate(draws[:, :, 0, 0]))
    assert mb.summary(lazy).equals(mb.summary(draws))


def test_a_bad_draw_is_located(draws):
    draws[1, 99, 4, 3, 2] = np.nan
    with pytest.raises(mb.InputError, match="chain 1, draw 99, a=4, b=3, k=2"):
        mb.estimate(draws.chunk(a=1))


def die_once(block, marker, block_id=None):
    if block_id[2] == 3 and not Path(marker).exists():
        Path(marker).touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return block


@pytest.mark.slow
def test_on_a_cluster_that_loses_a_worker(draws, tmp_path, monkeypatch):
    expected = mb.estimate(draws)
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        local_directory=str(tmp_path),
    )
    with cluster:
        with Client(cluster):
            lazy, marker = draws.chunk(chain=1, a=1), tmp_path / "killed"
            lazy = lazy.copy(
                data=lazy.data.map_blocks(die_once, str(marker), meta=np.empty((0,) * 5))
            )
            # The probe for the category dim reads the first chunk only, so the kill comes mid-run.
            xr.testing.assert_allclose(mb.estimate(lazy), expected, rtol=1e-12)
            assert marker.exists()
            with pytest.raises(mb.InputError, match="draw 0, a=5"):
                mb.estimate(draws.where(draws.a < 5).chunk(a=1))
            mb.save(draws.chunk(a=1), tmp_path / "lazy.nc")
            np.testing.assert_array_equal(xr.load_dataarray(tmp_path / "lazy.nc"), draws)

        monkeypatch.setattr(stores, "CHUNK_BYTES", 20_000)
        xr.DataTree.from_dict({"posterior": draws.chunk(chain=1, draw=25).to_dataset()}).to_zarr(
            tmp_path / "trace.zarr"
        )
        before = cluster.scheduler.n_tasks
        run = CliRunner().invoke(
            main,
            [
                "estimate",
                str(tmp_path / "trace.zarr"),
                "--scheduler",
                cluster.scheduler_address,
                "-o",
                str(tmp_path / "result.nc"),
            ],
        )
        assert run.exit_code == 0, run.output
        assert cluster.scheduler.n_tasks > before
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "result.nc").mcse, expected.mcse)
