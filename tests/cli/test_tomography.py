import csv
import io
import json

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

from benchmarks import pauli
from mcbhatta.cli import main


def run(*arguments):
    return CliRunner().invoke(main, ["tomography", *map(str, arguments), "--draws", "600"])


@pytest.fixture
def lab(rng, tmp_path, monkeypatch):
    """Files for a state whose fidelity with HH + iVV is 0.9925, read with errors."""
    monkeypatch.chdir(tmp_path)
    errors = [np.array([[0.95, 0.05], [0.05, 0.95]])] * 2
    counts = pauli.simulate(rng, pauli.prepared(rng, pauli.ghz(2), "nearly pure"), 20_000, errors)
    (tmp_path / "counts.json").write_text(json.dumps(counts))
    (tmp_path / "readout.json").write_text(json.dumps(errors[0].tolist()))
    np.save("target.npy", pauli.ghz(2))
    return ["counts.json", "--readout", "readout.json"]


def test_every_output(lab, tmp_path):
    done = run(*lab, "--target", "00+i11", "--plot", "rho.png", "--save-trace", "trace.nc")
    assert "9 of the 9 Pauli settings of 2 qubit(s)" in done.stderr
    shown = next(line.split() for line in done.stdout.splitlines() if line.startswith("fidelity"))
    assert float(shown[3]) < 0.9925 < float(shown[5])
    text = done.stdout
    assert text.index("fidelity") < text.index("Entangled: yes") < text.index("real part")
    assert 0.98 < float(text.split("at least ")[1].split(",")[0]) < 0.9925
    assert "cannot certify entanglement" in text
    assert (tmp_path / "rho.png").stat().st_size
    with xr.open_datatree("trace.nc") as trace:
        corner = trace.posterior["rho_imag"].sel(row="11", column="00").mean()
        assert corner == pytest.approx(0.495, abs=0.005)

    rows = list(
        csv.DictReader(io.StringIO(run(*lab, "--target", "target.npy", "--format", "csv").stdout))
    )
    assert float(rows[12]["estimate_imag"]) == pytest.approx(0.495, abs=0.005)
    assert json.loads(run(*lab, "--format", "json").stdout)["prior"] == "purity"
    run(*lab, "--target", "00+i11", "-o", "result.nc")
    with xr.open_dataset("result.nc", engine="h5netcdf") as saved:
        assert saved["fidelity"] == pytest.approx(float(shown[1]), abs=1e-4)


def test_effects_in_a_file(lab, tmp_path):
    kets = np.concatenate(list(pauli.kets(1).values()))
    np.save("effects.npy", kets[:, :, None] * kets[:, None].conj())
    (tmp_path / "n.csv").write_text("name,count\na,500\nb,500\nc,1800\nd,200\ne,50\nf,50\n")
    done = run("n.csv", "--effects", "effects.npy", "--target", "L", "--format", "json")
    assert json.loads(done.stdout)["rows"][0]["fidelity"] == pytest.approx(0.9, abs=0.003)


def test_bad_input_writes_nothing(lab, tmp_path):
    for options, message in [
        (["--target", "000+111", "-o", "out.nc"], "same qubits"),
        (["--target", "00", "-o", "readout.json"], "overwrite the input"),
        (["--target", "target.npy", "--save-trace", "target.npy"], "overwrite the input"),
    ]:
        done = run(*lab, *options)
        assert (done.exit_code, done.stdout) == (1, "")
        assert message in done.stderr
    assert not (tmp_path / "out.nc").exists()
