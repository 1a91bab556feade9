"""Real output of other libraries. Those that are not installed are skipped: `make peers`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mcbhatta as mb

pytestmark = pytest.mark.slow
STATE = np.array([[0.7, 0.1 - 0.3j], [0.1 + 0.3j, 0.3]])


def test_qutip():
    qutip = pytest.importorskip("qutip")
    stacked = qutip.operator_to_vector(qutip.Qobj(STATE))
    for state in qutip.Qobj(STATE), stacked, stacked.dag():
        assert_allclose(mb.quantum.fidelity(state, STATE), 1)
    with pytest.raises(mb.InputError, match="superoperator"):
        mb.quantum.fidelity(qutip.spre(qutip.sigmax()), np.eye(4) / 4)


def test_qiskit():
    info = pytest.importorskip("qiskit.quantum_info")
    ket, mixed = info.random_statevector(2, seed=1), info.DensityMatrix(STATE)
    assert_allclose(mb.quantum.fidelity(ket, mixed), info.state_fidelity(ket, mixed))


def test_numpyro_svi():
    numpyro = pytest.importorskip("numpyro")
    import arviz as az
    import jax
    from numpyro import distributions, infer

    def model():
        p = numpyro.sample("p", distributions.Dirichlet(np.ones(3)))
        numpyro.sample("y", distributions.Multinomial(10, p), obs=np.array([1, 2, 7]))

    guide = infer.autoguide.AutoNormal(model)
    svi = infer.SVI(model, guide, numpyro.optim.Adam(0.05), infer.Trace_ELBO())
    fitted = svi.run(jax.random.PRNGKey(0), 100, progress_bar=False)
    with pytest.warns(mb.ReliabilityWarning, match="variational"):
        mb.estimate(az.from_numpyro_svi(svi, svi_result=fitted))


def test_pymc_extras():
    extras = pytest.importorskip("pymc_extras")
    from pymc_extras.inference.smc.provenance import sample_smc_blackjax

    with mb.models.dirichlet([1, 2, 7]):
        pathfinder = extras.fit_pathfinder(num_paths=2, progressbar=False, random_seed=1)
        particles = sample_smc_blackjax(
            200, random_seed=1, inner_kernel_params={"step_size": 0.1, "integration_steps": 5}
        )
    for trace, message in (pathfinder, "variational"), (particles, "SMC"):
        with pytest.warns(mb.ReliabilityWarning, match=message):
            mb.estimate(trace, "p")


def test_getdist(tmp_path, rng):
    getdist = pytest.importorskip("getdist")
    draws = rng.dirichlet([2, 3, 5], 1000)
    samples = getdist.MCSamples(
        samples=draws, weights=draws[:, 0] + 0.1, loglikes=draws[:, 1], names=list("abc")
    )
    samples.saveAsText(str(tmp_path / "run"))
    table = mb.summary(mb.load(tmp_path / "run.txt"), round_to="none")
    assert_allclose(table["mean"], samples.getMeans(), rtol=1e-6)


@pytest.mark.parametrize("mitigated", [False, True])
def test_qiskit_experiments(mitigated):
    """A state that no swap of qubits, and no change in the sign of Y, leaves alone."""
    library = pytest.importorskip("qiskit_experiments.library")
    from qiskit import QuantumCircuit
    from qiskit.quantum_info import Statevector
    from qiskit_aer import AerSimulator, noise

    circuit = QuantumCircuit(3)
    circuit.rx(1.0, 0)
    circuit.ry(0.6, 1)
    circuit.cx(0, 2)
    circuit.t(2)
    errors = noise.NoiseModel()
    if mitigated:
        errors.add_readout_error([[0.98, 0.02], [0.1, 0.9]], [0])
    kind = library.MitigatedStateTomography if mitigated else library.StateTomography
    data = kind(circuit).run(AerSimulator(noise_model=errors), shots=4000, seed_simulator=1)
    result, trace = mb.quantum.fit(data, target=Statevector(circuit), prior="purity", random_seed=1)
    assert result["fidelity"] > 0.98
    theirs = data.analysis_results("state", dataframe=True).iloc[0].value
    assert mb.quantum.fidelity(theirs, result["estimate"].values) > 0.96
    if mitigated:
        rates = trace.posterior["readout_error"].mean(("chain", "draw"))
        np.testing.assert_allclose(rates, [[0.02, 0.1], [0, 0], [0, 0]], atol=0.01)


@pytest.mark.parametrize("family", ["categorical", "cumulative"])
def test_bambi(family):
    bambi = pytest.importorskip("bambi")
    import pandas as pd

    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=200)})
    data["y"] = pd.cut(data["x"] + rng.logistic(size=200), [-99, -1, 1, 99], labels=list("abc"))
    model = bambi.Model("y ~ x", data, family=family)
    trace = model.fit(500, 500, chains=4, cores=1, random_seed=1, progressbar=False)
    with pytest.raises(mb.InputError, match=r"model\.predict"):
        mb.estimate(trace)
    grid = pd.DataFrame({"x": [-1.0, 0.0, 2.0]})
    trace = model.predict(trace, data=grid, inplace=False)
    result = mb.estimate(trace, labels=grid, loss="1-B")
    roots = np.sqrt(trace.posterior["p"].values).mean((0, 1))
    assert_allclose(result.estimate, roots**2 / (roots**2).sum(1, keepdims=True))
    assert list(result.x) == [-1, 0, 2]


def test_scikit_bio_reads_the_matrix(tmp_path):
    skbio = pytest.importorskip("skbio")
    result = mb.distance(np.random.default_rng(1).dirichlet([2, 3, 4], (4, 250, 5)))
    for name, delimiter in ("d.tsv", "\t"), ("d.csv", ","):
        mb.save(result, tmp_path / name)
        matrix = skbio.DistanceMatrix.read(tmp_path / name, format="lsmat", delimiter=delimiter)
        assert_allclose(matrix.data, result.distance)
