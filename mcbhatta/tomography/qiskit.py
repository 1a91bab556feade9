"""The counts in a result of Qiskit Experiments, told by its attributes so that none is imported."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from mcbhatta._errors import InputError

# The order of Qiskit's PauliMeasurementBasis.
_AXES = "ZXY"
_REMEDY = "Pass the result of one StateTomography or MitigatedStateTomography experiment."

Counts = dict[str, Counter[str]]


def is_experiment(data: Any) -> bool:
    """An ExperimentData, or the list that its ``data()`` returns."""
    if isinstance(data, list):
        return bool(data) and all(isinstance(item, Mapping) for item in data)
    return hasattr(data, "experiment_type") and callable(getattr(data, "data", None))


def _circuits(data: Any) -> list[Mapping[str, Any]]:
    if isinstance(data, list):
        return data
    experiment = getattr(data, "experiment", None)
    basis = getattr(getattr(experiment, "tomography_experiment", experiment), "analysis", None)
    basis = getattr(getattr(basis, "options", None), "measurement_basis", None)
    if basis is not None and type(basis).__name__ != "PauliMeasurementBasis":
        raise InputError(
            f"The experiment measured in the basis {basis.name!r}, not the Pauli basis. Pass its "
            "matrices as effects=, with the counts."
        )
    return data.block_for_results().data()


def _marginal(counts: Mapping[str, Any], clbits: list[int]) -> Counter[str]:
    marginal: Counter[str] = Counter()
    for key, count in counts.items():
        value = int(key.replace(" ", ""), 16 if key.startswith("0x") else 2)
        if not count >= 0:
            raise InputError(f"The outcome {key!r} has the count {count}. Pass raw counts.")
        marginal["".join(str(value >> bit & 1) for bit in reversed(clbits))] += count
    return marginal


def experiment_counts(data: Any) -> tuple[Counts, Counts]:
    """The counts of each Pauli setting, and of each readout calibration that was run with them."""
    settings: Counts = {}
    calibration: Counts = {}
    components = set()
    for index, circuit in enumerate(_circuits(data)):
        try:
            about, path = circuit["metadata"], []
            while "composite_metadata" in about:
                if about.get("composite_clbits"):
                    raise InputError(f"This is a parallel experiment. {_REMEDY}")
                path += about["composite_index"]
                (about,) = about["composite_metadata"]
            if "p_idx" in about or about.get("cond_clbits"):
                raise InputError(f"This is process or conditional tomography. {_REMEDY}")
            if "state_label" in about:
                into, label = calibration, about["state_label"]
                clbits = list(range(len(label)))
            else:
                components.add(tuple(path))
                into, label = settings, "".join(_AXES[axis] for axis in reversed(about["m_idx"]))
                clbits = about["clbits"]
            into.setdefault(label, Counter()).update(_marginal(circuit["counts"], clbits))
        except InputError:
            raise
        except (KeyError, IndexError, TypeError, ValueError, AttributeError):
            raise InputError(
                f"Circuit {index} lacks the counts and metadata of Pauli tomography. {_REMEDY}"
            ) from None
    if len(components) != 1:
        raise InputError(f"The result holds {len(components)} tomography experiments. {_REMEDY}")
    return settings, calibration
