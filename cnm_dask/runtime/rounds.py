"""Running a graph whose inputs cannot all exist at once.

A gate stands for one such input. In its round the gate is opened, every task that needs no other
gate runs, and the gate is closed. The results of all rounds then feed the rest of the graph.
"""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from graphlib import TopologicalSorter
from typing import Any

from dask.optimization import cull
from dask.task_spec import DataNode

from cnm_dask.runtime.schedulers import run_tasks

_SEVERAL = object()


@dataclass(frozen=True)
class Gate:
    """Stands in a `DataNode` for a value that exists only while `opened()` is entered."""

    opened: Callable[[], AbstractContextManager[Any]]


def gates_in(tasks: Mapping[Any, Any]) -> list[Any]:
    nodes = ((key, node) for key, node in tasks.items() if isinstance(node, DataNode))
    return [key for key, node in nodes if isinstance(node.value, Gate)]


def run_in_rounds(stage: str, tasks: dict[Any, Any], keys: list[Any], local: bool) -> list[Any]:
    tasks, dependencies = cull(tasks, keys)
    gates = sorted(gates_in(tasks))
    gate_of = _gates_behind(dependencies, gates)
    # A round hands on what was asked for, and what is joined with the results of other rounds.
    handed_on = set(keys)
    for key, gate in gate_of.items():
        if gate is _SEVERAL:
            handed_on.update(dependencies[key])
    for number, gate in enumerate(gates, start=1):
        wanted = [key for key in tasks if key in handed_on and gate_of.get(key) == gate]
        with tasks[gate].value.opened() as value:
            round_tasks, _ = cull(tasks | {gate: DataNode(gate, value)}, wanted)
            round_name = f"{stage}, round {number} of {len(gates)}"
            results = run_tasks(round_name, round_tasks, wanted, local)
        tasks |= {key: DataNode(key, result) for key, result in zip(wanted, results, strict=True)}
    # What is left only adds up the rounds' results, which are here already.
    remaining_tasks, _ = cull(tasks, keys)
    return run_tasks(stage, remaining_tasks, keys, local=True)


def _gates_behind(dependencies: Mapping[Any, Any], gates: list[Any]) -> dict[Any, Any]:
    """For each task that needs a gate, however indirectly: that gate, or `_SEVERAL`."""
    gate_of = {gate: gate for gate in gates}
    for key in TopologicalSorter(dependencies).static_order():
        behind = {gate_of[needed] for needed in dependencies[key] if needed in gate_of}
        if behind:
            gate_of[key] = behind.pop() if len(behind) == 1 else _SEVERAL
    return gate_of
