"""Real output of other libraries. Those that are not installed are skipped: `make peers`."""

import itertools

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
    from pymc_extras.inference.smc.sampling import sample_smc_blackjax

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


def _noisy_device():
    from qiskit import QuantumCircuit
    from qiskit_aer import AerSimulator, noise

    circuit, errors = QuantumCircuit(3), noise.NoiseModel()
    circuit.rx(1.0, 0)
    circuit.ry(0.6, 1)
    circuit.cx(0, 2)
    circuit.t(2)
    rates = np.array([[0.02, 0.15], [0.08, 0.01], [0.12, 0.06], [0.04, 0.2]])
    for qubit, (up, down) in enumerate(rates):
        errors.add_readout_error([[1 - up, up], [down, 1 - down]], [qubit])
    return circuit, AerSimulator(noise_model=errors), rates


@pytest.mark.filterwarnings("ignore::mcbhatta.ModelWarning", "ignore::mcbhatta.ReliabilityWarning")
@pytest.mark.parametrize(
    "indices", [list(x) for count in (1, 2, 3) for x in itertools.permutations(range(3), count)]
)
def test_qiskits_measurement_indices(indices):
    library = pytest.importorskip("qiskit_experiments.library")
    circuit, device, rates = _noisy_device()
    physical = np.array([3, 0, 2])
    experiment = library.MitigatedStateTomography(
        circuit, physical_qubits=physical.tolist(), measurement_indices=indices
    )
    data = experiment.run(device, shots=20_000, seed_simulator=1)
    result, trace = mb.quantum.fit(data, random_seed=1, draws=200)
    learnt = trace.posterior["readout_error"].mean(("chain", "draw"))
    assert_allclose(learnt, rates[physical[indices]], atol=0.01)
    theirs = data.analysis_results("state", dataframe=True).iloc[0].value
    assert_allclose(result["estimate"], theirs.data, atol=0.02)


@pytest.mark.filterwarnings("ignore::mcbhatta.ModelWarning", "ignore::mcbhatta.ReliabilityWarning")
@pytest.mark.parametrize("analysis", ["default", None])
def test_a_mitigator_in_qiskits_basis(analysis):
    library = pytest.importorskip("qiskit_experiments.library")
    from qiskit_experiments.data_processing import LocalReadoutMitigator

    circuit, device, rates = _noisy_device()
    matrices = [np.array([[1 - up, down], [up, 1 - down]]) for up, down in rates]
    basis = library.tomography.basis.PauliMeasurementBasis(LocalReadoutMitigator(matrices))
    experiment = library.StateTomography(
        circuit, measurement_indices=[2, 0], measurement_basis=basis
    )
    data = experiment.run(device, shots=20_000, seed_simulator=1)
    ours = library.StateTomography(
        circuit, measurement_indices=[2, 0], measurement_basis=basis, analysis=analysis
    ).run(device, shots=20_000, seed_simulator=1)
    result = mb.quantum.fit(ours, random_seed=1, draws=200).result
    assert "readout errors taken as known" in result.attrs["read_as"]
    theirs = data.analysis_results("state", dataframe=True).iloc[0].value
    assert_allclose(result["estimate"], theirs.data, atol=0.02)


@pytest.mark.filterwarnings("ignore::mcbhatta.ModelWarning", "ignore::mcbhatta.ReliabilityWarning")
@pytest.mark.parametrize("analysis", ["default", None])
def test_a_basis_in_another_order(analysis):
    library = pytest.importorskip("qiskit_experiments.library")
    from qiskit import QuantumCircuit
    from qiskit.quantum_info import Statevector
    from qiskit_aer import AerSimulator

    x, y, z, circuit = *(QuantumCircuit(1) for _ in "xyz"), QuantumCircuit(2)
    x.h(0)
    y.sdg(0)
    y.h(0)
    circuit.ry(1.0, 0)
    circuit.cx(0, 1)
    circuit.t(1)
    circuit.rx(0.5, 0)
    basis = library.tomography.basis.LocalMeasurementBasis("XYZ", [x, y, z])
    experiment = library.StateTomography(circuit, measurement_basis=basis, analysis=analysis)
    data = experiment.run(AerSimulator(), shots=4000, seed_simulator=1)
    assert mb.quantum.fit(data, target=Statevector(circuit), random_seed=1).result.fidelity > 0.98
    with pytest.warns(mb.ModelWarning, match="Pauli basis was assumed"):
        mb.quantum.fit(data.data(), random_seed=1, draws=100)


def test_qiskits_bit_arrays():
    primitives = pytest.importorskip("qiskit.primitives")
    from qiskit import ClassicalRegister, QuantumCircuit

    from mcbhatta.quantum.tomography.measurements import read_measurements

    circuit = QuantumCircuit(2)
    circuit.x(0)
    circuit.measure_all()
    run = primitives.StatevectorSampler().run([circuit], shots=7).result()[0]
    for given in run, run.data, run.data.meas:
        found = read_measurements({"ZZ": given}, None, None)
        assert dict(zip(found.outcomes, found.design.counts, strict=True))["ZZ 01"] == 7
    swept = primitives.BitArray(np.zeros((3, 7, 1), np.uint8), 2)
    with pytest.raises(mb.InputError, match=r"3 sets of parameters.*bits\[0\]"):
        mb.quantum.fit({"ZZ": swept})
    assert read_measurements({"ZZ": swept[0]}, None, None).design.counts[0] == 7
    circuit.add_register(ClassicalRegister(1, "flag"))
    with pytest.raises(mb.InputError, match="registers 'meas', 'flag'"):
        mb.quantum.fit({"ZZ": primitives.StatevectorSampler().run([circuit]).result()[0]})


@pytest.mark.parametrize("family", ["categorical", "cumulative"])
def test_bambi(family):
    bambi = pytest.importorskip("bambi")
    import pandas as pd

    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=200)})
    data["y"] = pd.cut(data["x"] + rng.logistic(size=200), [-99, -1, 1, 99], labels=list("abc"))
    model = bambi.Model("y ~ x", data, family=family)
    trace = model.fit(500, 500, chains=4, cores=1, random_seed=1, progressbar=False)
    with pytest.raises(mb.InputError, match=r"mb\.predict\(trace, model\)"):
        mb.estimate(trace)
    assert len(mb.summary(mb.predict(trace, model))) == 200 * 3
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


@pytest.mark.parametrize(
    ("formula", "family"),
    [("kind ~ x + f + (1|g)", "categorical"), ("yes ~ x + (f|g)", "bernoulli")],
)
@pytest.mark.filterwarnings("ignore")
def test_gradients_of_bambi(formula, family, rng):
    """Bambi drops offsets and moves intercepts. Only if both are undone does its lp match."""
    bambi = pytest.importorskip("bambi")
    import pandas as pd

    labels = {"f": "abc", "g": "uvwxyz", "kind": "rst", "yes": (0, 1)}
    data = pd.DataFrame({name: rng.choice(list(among), 150) for name, among in labels.items()})
    model = bambi.Model(formula, data.assign(x=rng.normal(3, 1, 150)), family=family)
    trace = model.fit(200, 200, chains=2, cores=1, random_seed=1, progressbar=False)
    assert "unchecked" not in mb.add_gradients(trace, model)["gradients"].attrs
    with pytest.raises(mb.InputError, match="Pass the Bambi model itself"):
        mb.add_gradients(trace, model.backend.model)


def test_gradients_after_numpyro():
    pytest.importorskip("numpyro")
    import pymc as pm

    with mb.models.dirichlet([1, 2, 7]) as model:
        trace = pm.sample(nuts_sampler="numpyro", chains=2, random_seed=1, progressbar=False)
    result = mb.estimate(mb.add_gradients(trace, model), "p")
    assert result["gain"].min() > 50
    assert mb.validate(result, mb.exact.dirichlet([1.5, 2.5, 7.5])).passed


def _survey(rng, rows=40):
    """Return a table with a predictor far from zero, and a response for each kind of family."""
    import pandas as pd

    table = pd.DataFrame({"x": rng.normal(3, 1, rows), "g": rng.choice(list("uvw"), rows), "n": 9})
    table["yes"] = rng.binomial(1, 1 / (1 + np.exp(3 - table["x"])))
    table["k"] = rng.binomial(9, 0.3, rows)
    table["share"] = rng.beta(3, 3, rows)
    table["kind"] = pd.Categorical(rng.choice(list("rst"), rows), ordered=True)
    table[["a", "b", "c"]] = rng.multinomial(9, [0.2, 0.3, 0.5], rows)
    return table


def _truth_of(model, var_name, truth, **reading):
    """Return the first truth of a study, without refitting anything."""
    from mcbhatta.simulation.design import prepare_design

    design = prepare_design(
        model,
        data_from=None,
        var_name=var_name,
        truth=truth,
        at=None,
        user_estimators={},
        reading=reading,
        fixed_inputs=False,
        nuts_sampler=None,
    )
    return design.simulator(1)[0][var_name]


def _one_draw(model):
    return model.fit(1, 30, chains=1, random_seed=1, progressbar=False)


@pytest.mark.parametrize(
    ("response", "family", "name", "reading"),
    [
        ("yes", "bernoulli", "p", {"binary": True}),
        ("p(k, n)", "binomial", "p", {"binary": True}),
        ("share", "beta", "mu", {"binary": True}),
        ("kind", "categorical", "p", {}),
        ("kind", "cumulative", "p", {}),
        ("kind", "sratio", "p", {}),
        ("c(a, b, c)", "multinomial", "p", {}),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_the_truth_of_a_study_is_bambis_prediction(response, family, name, reading, rng):
    bambi = pytest.importorskip("bambi")
    model = bambi.Model(f"{response} ~ x + (1|g)", _survey(rng), family=family)
    trace = _one_draw(model)
    predicted = model.predict(trace, inplace=False).posterior[name].values[0, 0]
    assert_allclose(_truth_of(model, name, trace, **reading), predicted, atol=1e-9)
    with pytest.raises(mb.InputError, match="the Bambi model itself"):
        _truth_of(model.backend.model, name, trace, **reading)


@pytest.mark.filterwarnings("ignore")
def test_a_study_of_an_ordinal_model(rng):
    bambi = pytest.importorskip("bambi")
    model = bambi.Model("kind ~ x", _survey(rng), family="cumulative")
    study = mb.simulate(model, replications=60, estimators=["1-B^2"], draws=200, random_seed=1)
    assert study["kind_dim"].values.tolist() == list("rst")
    assert abs(study["overall_coverage"] - 0.95) < 3 * study["overall_coverage_mcse"]


@pytest.mark.filterwarnings("ignore")
def test_only_an_intercept_that_bambi_moved_is_moved_back(rng):
    bambi = pytest.importorskip("bambi")
    import xarray as xr

    model = bambi.Model("yes ~ x", _survey(rng), family="bernoulli")
    approximation = model.fit(inference_method="vi", n=500, random_seed=1, progressbar=False)
    variational = approximation.sample(1, random_seed=1)
    expected = variational.posterior["p"].values[0, 0]
    for given in model, model.backend.model:
        assert_allclose(_truth_of(given, "p", variational, binary=True), expected)

    reported = xr.Dataset({"Intercept": -3.0, "x": 1.0})
    expected = 1 / (1 + np.exp(3 - model.data["x"]))
    assert_allclose(_truth_of(model, "p", reported, binary=True), expected)
    with pytest.warns(UserWarning, match="keep_attrs"):
        _truth_of(model, "p", reported.assign(p=("__obs__", expected.values)), binary=True)
    with pytest.raises(mb.InputError, match="but not 'x'"):
        _truth_of(model, "p", reported[["Intercept"]], binary=True)


@pytest.mark.filterwarnings("ignore")
def test_priors_that_were_set_after_a_fit(rng):
    """A study has the new priors, and the gradients of the fit keep the old ones."""
    bambi = pytest.importorskip("bambi")
    model = bambi.Model("yes ~ 1", _survey(rng), family="bernoulli")
    model.build()
    model.set_priors({"Intercept": bambi.Prior("Normal", mu=1, sigma=1e-4)})
    assert_allclose(_truth_of(model, "p", None, binary=True), 1 / (1 + np.exp(-1)), atol=1e-3)

    model.set_priors({"Intercept": bambi.Prior("Normal", mu=0, sigma=1)})
    trace = model.fit(200, 200, chains=2, cores=1, random_seed=1, progressbar=False)
    model.set_priors({"Intercept": bambi.Prior("Normal", mu=2, sigma=1e-4)})
    assert_allclose(_truth_of(model, "p", None, binary=True), 1 / (1 + np.exp(-2)), atol=1e-3)
    assert "unchecked" not in mb.add_gradients(trace, model)["gradients"].attrs
    assert not model.built


@pytest.mark.filterwarnings("ignore")
def test_gradients_of_bambis_model_sampled_by_pymc(rng):
    bambi = pytest.importorskip("bambi")
    import pymc as pm

    model = bambi.Model("yes ~ x", _survey(rng), family="bernoulli")
    model.build()
    with model.backend.model:
        trace = pm.sample(200, tune=200, chains=2, cores=1, random_seed=1, progressbar=False)
    assert "unchecked" not in mb.add_gradients(trace, model)["gradients"].attrs


@pytest.mark.filterwarnings("ignore")
def test_a_weighted_response_cannot_be_simulated(rng):
    bambi = pytest.importorskip("bambi")
    model = bambi.Model("weighted(share, n) ~ x", _survey(rng), family="beta")
    with pytest.raises(mb.InputError, match="Leave out the weights"):
        mb.simulate(model, "mu", binary=True)


@pytest.mark.filterwarnings("ignore::mcbhatta.ReliabilityWarning")
def test_two_predictions_from_one_bambi_fit_are_paired(rng):
    bambi = pytest.importorskip("bambi")
    import pandas as pd

    data = pd.DataFrame({"x": rng.normal(size=100), "y": rng.integers(2, size=100)})
    model = bambi.Model("y ~ x", data, family="bernoulli")
    trace = model.fit(200, 200, chains=2, cores=1, random_seed=1, progressbar=False)
    low, high = (
        model.predict(trace, data=pd.DataFrame({"x": [x]}), inplace=False) for x in (0.0, 0.1)
    )
    result = mb.contrast(high, "p", to=low, binary=True)
    assert_allclose(result["prob_positive"], (trace.posterior["x"] > 0).mean())
