"""The whole command beside Qiskit Experiments. Run ``python -m benchmarks.speed_tomography``.

Both start a new process, read the same counts, and give a fidelity with an uncertainty. It needs
Qiskit Experiments, which ``make tomography`` installs.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import pauli
from benchmarks.report import print_table

_QISKIT = """
import json, sys
import numpy as np
from qiskit.quantum_info import Statevector
from qiskit_experiments.framework import ExperimentData
from qiskit_experiments.library.tomography import StateTomographyAnalysis, basis

counts = json.load(open(sys.argv[1]))
qubits = list(range(len(next(iter(counts)))))
data = ExperimentData()
data.metadata["m_qubits"] = qubits
for setting, seen in counts.items():
    axes = ["ZXY".index(axis) for axis in setting[::-1]]
    about = {"clbits": qubits, "cond_clbits": None, "m_idx": axes}
    data.add_data({"counts": seen, "shots": sum(seen.values()), "metadata": about})
target = Statevector(np.array([1, *[0] * (2 ** len(qubits) - 2), 1j]) / np.sqrt(2))
options = {"measurement_basis": basis.PauliMeasurementBasis(), "target_bootstrap_samples": 100}
done = StateTomographyAnalysis().run(data, target=target, **options)
print(done.block_for_results().analysis_results("state_fidelity", dataframe=True).iloc[0].value.s)
"""


def _measured(*arguments: str) -> tuple[float, float]:
    """Seconds, and the peak memory in GB."""
    started = time.perf_counter()
    child = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"python {arguments[0]} failed")
    return time.perf_counter() - started, usage.ru_maxrss / 1e6


def _row(qubits: int, path: Path) -> list[object]:
    rng = np.random.default_rng(qubits)
    state = pauli.prepared(rng, pauli.ghz(qubits), "noisy")
    path.write_text(json.dumps(pauli.simulate(rng, state, 1000)))
    target = f"{'0' * qubits}+i{'1' * qubits}"
    ours, memory = _measured("-m", "mcbhatta", "tomography", str(path), "--target", target, "-q")
    theirs, _ = _measured("-c", _QISKIT, str(path))
    return [qubits, f"{ours:.1f} s", f"{memory:.2f} GB", f"{theirs:.1f} s", f"{ours / theirs:.2f}"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "counts.json"
        _row(1, file)  # Fills the cache of compiled code.
        header = ["Qubits", "mcbhatta", "Its memory", "Qiskit, 100 resamples", "Ratio"]
        print_table(header, (_row(qubits, file) for qubits in (1, 2, 3, 4)))
