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
    opened: Callable[[], AbstractContextManager[Any]]


def gates_in(tasks: Mapping[Any, Any]) -> list[Any]:
    nodes = ((key, node) for key, node in tasks.items() if isinstance(node, DataNode))
    return [key for key, node in nodes if isinstance(node.value, Gate)]


def run_in_rounds(stage: str, tasks: dict[Any, Any], keys: list[Any], local: bool) -> list[Any]:
    tasks, needs = cull(tasks, keys)
    gates = sorted(gates_in(tasks))
    gate_of: dict[Any, Any] = {gate: gate for gate in gates}
    last = set(keys)
    for key in TopologicalSorter(needs).static_order():
        if behind := {gate_of[need] for need in needs[key] if need in gate_of}:
            gate_of[key] = behind.pop() if len(behind) == 1 else _SEVERAL
            if gate_of[key] is _SEVERAL:
                last.update(needs[key])
    for number, gate in enumerate(gates, start=1):
        wanted = [key for key in tasks if key in last and gate_of.get(key) == gate]
        with tasks[gate].value.opened() as value:
            own, _ = cull(tasks | {gate: DataNode(gate, value)}, wanted)
            results = run_tasks(f"{stage}, round {number} of {len(gates)}", own, wanted, local)
        tasks |= {key: DataNode(key, result) for key, result in zip(wanted, results, strict=True)}
    # What is left only adds up the rounds' results, which are here already.
    return run_tasks(stage, cull(tasks, keys)[0], keys, local=True)
