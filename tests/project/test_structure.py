"""The source keeps the shape that `docs/structure.md` gives it."""

import ast
import collections

from ..helpers import ROOT

SOURCE = ROOT / "src" / "dpalm_jax"
# Each string is a room. It may import from the floors above it, and not from the other rooms on its floor.
FLOORS = [
    ["_inputs _patterns _precision _jax"],
    ["operators"],
    ["prox"],
    ["_model"],
    ["_linear"],
    ["_plan"],
    ["engines"],
    ["engines/conic"],
    ["engines/balanced_alm", "engines/interior_point", "engines/active_set"],
    ["engines/newton_cg"],
    ["engines/_direct engines/_phases engines/_solvers"],
    ["derivatives"],
    ["_setup _outputs _first_stage _conflict _compiling _solve _inspect"],
    ["nonlinear", "problems", "layers", "cvxpy", "losses", "plot"],
]
ROOMS = {path: (floor, room) for floor, rooms in enumerate(FLOORS) for room in rooms for path in room.split()}
TREES = {
    file.relative_to(SOURCE).with_suffix("").parts: ast.parse(file.read_text("utf-8"))
    for file in SOURCE.rglob("*.py")
}


def room_of(module):
    """None for the package itself, which is the public interface."""
    return ROOMS.get("/".join(module[:2])) or ROOMS.get("/".join(module[:1]))


def imports(module):
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            origin = (*module[: -node.level], *filter(None, (node.module or "").split(".")))
            yield from ((*origin, alias.name) for alias in node.names)


def test_imports_run_one_way():
    wrong = []
    for module in TREES.keys() - {("__init__",)}:
        floor, room = room_of(module)
        for target in imports(module):
            other_floor, other = room_of(target) or (len(FLOORS) - 2, None)
            if other != room and other_floor >= floor:
                wrong.append(f"{'.'.join(module)} imports {'.'.join(target)}")
    assert not wrong


def test_a_class_name_means_one_thing():
    classes = (node for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    counts = collections.Counter(node.name.lstrip("_") for node in classes)
    assert not [name for name, count in counts.items() if count > 1]
