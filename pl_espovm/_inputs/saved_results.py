"""Results that Qiskit or Braket saved as JSON, turned back into objects by their own decoders.

Left to themselves, those decoders import modules that a file names, load circuits from it, and
download its missing parts. They are given only what needs none of that.
"""

from collections.abc import Mapping
from typing import Any

from pl_espovm._core.errors import MAX_SNAPSHOT_BYTES, brief, check_size, clipped

_QISKIT_TYPES = ("PrimitiveResult", "SamplerPubResult", "DataBin", "BitArray", "ndarray", "Result")
"""The types that hold outcomes. NumPy loads their arrays, and refuses any that is pickled."""
_TASK = "braket.task_result.gate_model_task_result"
_PROGRAM_SET = "braket.task_result.program_set_task_result"


def decode_result(data: Any) -> Any:
    """Return the result object that a vendor's JSON stands for, and anything else as it is."""
    if not isinstance(data, Mapping):
        return data
    if "__type__" in data:
        vendor, decode = "Qiskit", _from_qiskit
    # Braket's measurements are plain rows of bits already, which are read without its SDK.
    elif "braketSchemaHeader" in data and not data.get("measurements"):
        vendor, decode = "Braket", _from_braket
    else:
        return data
    try:
        return decode(data)
    except ImportError as error:
        raise ImportError(
            f"the counts were saved by {vendor}, whose decoder is not installed. Install "
            f"pl_espovm[{vendor.lower()}]."
        ) from error
    except Exception as error:  # The decoders raise errors of any class for damaged data.
        raise ValueError(
            f"the counts were saved by {vendor}, but cannot be read ({clipped(error, 300)}). "
            "Pass the path of the run's result, as it was saved."
        ) from error


def _from_qiskit(document: Mapping[str, Any]) -> Any:
    """Decode what ``json.dump(result, file, cls=RuntimeEncoder)`` wrote."""
    if document["__type__"] not in _QISKIT_TYPES:
        raise ValueError(f"the type {brief(document['__type__'])} is not a sampler's result")
    from qiskit_ibm_runtime import RuntimeDecoder

    to_object = RuntimeDecoder().object_hook

    def decoded(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(decoded, value))
        if not isinstance(value, Mapping):
            return value
        fields = {key: decoded(field) for key, field in value.items()}
        if fields.get("__type__") not in _QISKIT_TYPES:
            return fields
        result = to_object(fields)
        if fields["__type__"] == "SamplerPubResult":
            # The decoder checks little, and damage would otherwise show later, in a bare error.
            result.join_data().get_counts()
        return result

    return decoded(document)


def _from_braket(document: Mapping[str, Any]) -> Any:
    """Decode the ``results.json`` of a task or of a program set."""
    from braket.task_result import GateModelTaskResult, ProgramSetTaskResult
    from braket.tasks import GateModelQuantumTaskResult, ProgramSetQuantumTaskResult

    name = document["braketSchemaHeader"]["name"]
    if name not in (_TASK, _PROGRAM_SET):
        raise ValueError(f"{brief(name)} is not the results.json of a whole task of circuits")
    if isinstance(document["taskMetadata"], str):
        raise ValueError("its parts are in other files, which only its path leads to")
    # For IonQ's parameters the schema would import and call whatever the file names.
    metadata = {**document["taskMetadata"], "deviceParameters": None}
    # It would also refuse a time that is written with an offset.
    metadata |= {"createdAt": None, "endedAt": None}
    # With a location, the SDK would fetch a program set's parts from S3.
    document = {**document, "taskMetadata": metadata, "s3Location": None}
    if name == _TASK:
        task = GateModelTaskResult.parse_obj(document)
        _check_shots(task.taskMetadata.shots)
        return GateModelQuantumTaskResult.from_object(task)
    programs = ProgramSetTaskResult.parse_obj(document)
    _check_shots(programs.taskMetadata.requestedShots)
    return ProgramSetQuantumTaskResult.from_object(programs)


def _check_shots(shots: int) -> None:
    """Refuse a number of shots that is too large for the SDK to make a row of bits for each."""
    check_size("the task", 8 * shots, MAX_SNAPSHOT_BYTES, "bytes", "Check its number of shots")
