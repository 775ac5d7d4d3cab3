"""Every use of the private side of pyadjoint and of Firedrake's blocks, checked against the versions that we install.

A block leaves out some of what was called: the subset of an assignment, whether it works in place, an assembly's
conditions, and a solver's quadrature and preconditioning form. Those are read from the frame of the wrapper that adds
the block to the tape. Some calls have no block at all, and get one from :func:`taping_linear_algebra`.
"""

import copy
import importlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from types import FrameType
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import pyadjoint
from firedrake.adjoint_utils import annotate_assemble, blocks
from firedrake.adjoint_utils.blocks.function import CofunctionAssignBlock
from firedrake.adjoint_utils.checkpointing import DelegatedFunctionCheckpoint
from pyadjoint.adjfloat import AdjFloatExprBlock
from pyadjoint.block_variable import BlockVariable
from pyadjoint.overloaded_type import _overloaded_types
from ufl.classes import Operator, all_ufl_classes

from rpickle_fd.supported_versions import using_firedrake_internals

#: Blocks that tie a Function to its parts, a condition to its value or a mesh to its coordinates, by one output.
ALIAS_BLOCKS = (
    blocks.SubfunctionBlock,
    blocks.FunctionMergeBlock,
    blocks.DirichletBCBlock,
    blocks.MeshInputBlock,
    blocks.MeshOutputBlock,
)
#: Blocks that are recomputed by calls that are themselves taped.
SELF_TAPING_BLOCKS = (
    *ALIAS_BLOCKS,
    blocks.GenericSolveBlock,
    blocks.FunctionAssignBlock,
    blocks.AssembleBlock,
    CofunctionAssignBlock,
)
#: Blocks that cost next to nothing, whoever differentiates them.
CHEAP_BLOCKS = (AdjFloatExprBlock,)
#: What ``Constant.assign`` takes, and pyadjoint does not.
_NUMBERS = (int, np.int32, np.int64, np.float32, list, tuple, *(k for k in all_ufl_classes if issubclass(k, Operator)))


class AssignCall(NamedTuple):
    """The call ``target.assign(expression, subset)``. One in place, such as ``+=``, is ``done`` before its block."""

    target: Any
    expression: Any
    subset: Any = None
    done: bool = False


class CofunctionCopyCall(NamedTuple):
    """The assignment of one Cofunction to another. It runs after its block is added, and nothing marks its end."""

    target: Any
    source: Any


class AssembleCall(NamedTuple):
    """A finished ``assemble(form)`` or interpolation into ``target``, with zero rows for the conditions ``zeroed``."""

    target: Any
    form: Any
    compiler_options: Mapping[str, Any] | None
    zeroed: Sequence[Any] = ()


class SolveCall(NamedTuple):
    """The call ``solver.solve()``; or without a solver, ``solve(equation, target, bcs, **keywords)``.

    For ``solve(A, target, b)`` the solver is a ``LinearSolver`` whose own Functions hold the target and b.
    """

    target: Any
    bcs: Sequence[Any]
    solver: Any = None
    equation: Any = None
    keywords: Mapping[str, Any] = {}


class ProjectCall(NamedTuple):
    """A projection onto ``target`` by ``equation``, which may be ``done`` before its block is added."""

    target: Any
    bcs: Sequence[Any]
    equation: Any
    compiler_options: Mapping[str, Any] | None
    done: bool


class MatrixAssembleCall(NamedTuple):
    """A finished ``assemble`` into the matrix ``target``."""

    target: Any


TapedCall = AssignCall | CofunctionCopyCall | AssembleCall | SolveCall | ProjectCall | MatrixAssembleCall


class CallBlock(pyadjoint.Block):
    """A block that stands for a ``call`` that Firedrake cannot tape. It has no derivatives."""

    def __init__(self, call: TapedCall) -> None:
        super().__init__()
        self.call = call


@using_firedrake_internals()
def call_of(block: pyadjoint.Block, frame: FrameType) -> TapedCall | None:
    """Return the call that one of Firedrake's blocks stands for, given the ``frame`` that adds it; else None."""
    if isinstance(block, CallBlock):
        return block.call
    if not frame.f_globals["__name__"].startswith("firedrake."):
        return None
    local = frame.f_locals
    keywords = local.get("kwargs", {})
    kind = type(block)
    if kind is blocks.FunctionAssignBlock and "other" not in local:
        return AssignCall(local["func"], local["self"], done=True)  # A deep copy.
    if kind is blocks.FunctionAssignBlock and "func" in local:
        expression = block.get_dependencies()[0].output if block.expr is None else block.expr
        return AssignCall(local["self"], expression, done=True)
    if kind is blocks.FunctionAssignBlock:
        return AssignCall(local["self"], local["other"], keywords.get("subset", next(iter(local["args"]), None)))
    if kind is blocks.ConstantAssignBlock:
        given = local["args"][0]
        return AssignCall(local["self"], given if isinstance(given, Operator) else local["other"])
    if kind is CofunctionAssignBlock:
        return CofunctionCopyCall(local["self"], local["expr"])
    if kind is blocks.AssembleBlock:
        bcs = keywords.get("bcs") if keywords.get("zero_bc_nodes", True) else None
        return AssembleCall(local["output"], block.form, keywords.get("form_compiler_parameters"), tuple(bcs or ()))
    if kind is blocks.NonlinearVariationalSolveBlock:
        return SolveCall(local["self"].get_solution(), list(block.bcs), solver=local["self"])
    if kind is blocks.SolveVarFormBlock:
        return SolveCall(block.func, list(block.bcs), equation=local["args"][0], keywords=keywords)
    if kind is blocks.ProjectBlock:
        options = keywords.get("form_compiler_parameters")
        return ProjectCall(block.func, list(block.bcs), block.lhs == block.rhs, options, done="output" in local)
    return None


@contextmanager
def working_on(tape: pyadjoint.Tape, annotating: bool) -> Iterator[None]:
    """Make ``tape`` the working one for a while, and then restore the user's and whether it is annotated."""
    users_tape = pyadjoint.get_working_tape()
    importlib.import_module("firedrake.adjoint")  # Teaches pyadjoint NumPy's floats, and starts a new tape.
    if users_tape is not None:
        pyadjoint.set_working_tape(users_tape)
    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape(tape):
        if annotating:
            pyadjoint.continue_annotation()
        added = [kind for kind in _NUMBERS if kind not in _overloaded_types]
        _overloaded_types.update(dict.fromkeys(added, _AsFloats))
        try:
            yield
        finally:
            for kind in added:
                del _overloaded_types[kind]


@contextmanager
def taping_linear_algebra() -> Iterator[None]:
    """Patch Firedrake for a while, so that the tape also gets the calls that it would miss or fail on.

    Those are assembled matrices, solves with them, kept assemblers, ``+=`` of Cofunctions, a scalar added to a vector
    Function, and a component as an input. Users have bound Firedrake's functions and methods to names of their own, so
    this replaces what those look up while they run. Each replacement does what the original does whenever annotation is
    off.
    """
    with ExitStack() as stack:
        for owner, name, replacement in _replacements():
            if name in vars(owner):
                stack.callback(setattr, owner, name, vars(owner)[name])
            else:
                stack.callback(delattr, owner, name)
            setattr(owner, name, replacement)
        yield


@using_firedrake_internals()
def _replacements() -> list[tuple[Any, str, Any]]:
    """Return each class or module to patch, the name of its attribute, and the replacement."""
    assembling = importlib.import_module("firedrake.assemble")
    solver = fd.NonlinearVariationalSolver
    assemblers = assembling.ZeroFormAssembler, assembling.OneFormAssembler, assembling.ExplicitMatrixAssembler
    return [
        (importlib.import_module("firedrake.adjoint_utils.solving"), "SolveLinearSystemBlock", _LinearSystemBlock),
        (solver, "solve", _solve_with_matrices(solver.solve)),
        (fd.MatrixBase, "form", property(assembled_form, _attach_form)),
        (fd.MatrixBase, "ufl_domains", lambda matrix: matrix.arguments()[0].ufl_domains()),
        (assembling, "annotate_tape", lambda: False),
        *((kind, "result", _annotated(kind.result)) for kind in assemblers),
        (assembling.BaseFormAssembler, "assemble", _annotated(assembling.BaseFormAssembler.assemble)),
        (fd.Cofunction, "__iadd__", _by_assembly(fd.Cofunction.__iadd__, lambda f, other: f + other)),
        (fd.Cofunction, "__isub__", _by_assembly(fd.Cofunction.__isub__, lambda f, other: f - other)),
        (fd.Cofunction, "__imul__", _by_assembly(fd.Cofunction.__imul__, lambda f, other: other * f)),
        (fd.Function, "__iadd__", _broadcasting(fd.Function.__iadd__)),
        (fd.Function, "__isub__", _broadcasting(fd.Function.__isub__)),
        (fd.Function, "_ad_create_checkpoint", _copying_components(fd.Function._ad_create_checkpoint)),
    ]


def assembled_form(matrix: Any) -> Any:
    """Return the form of the latest assembly of ``matrix``, or None. Its attribute ``a`` is that of the first."""
    return vars(matrix).get("form", matrix.a)


def _attach_form(matrix: Any, form: Any) -> None:
    """Set the ``form`` of a matrix, as ``assemble`` does for each that it has filled, and tape that assembly."""
    vars(matrix)["form"] = form
    if pyadjoint.annotate_tape():
        pyadjoint.get_working_tape().add_block(CallBlock(MatrixAssembleCall(matrix)))


class _LinearSystemBlock(CallBlock):
    """The block of ``solve(A, x, b)``."""

    def __init__(self, A: Any, x: Any, b: Any, ad_block_tag: Any = None, bcs: Any = None, **keywords: Any) -> None:
        solver = fd.LinearSolver(A, **keywords)
        solver.x.assign(x)
        solver.b.assign(b)
        super().__init__(SolveCall(x, A.bcs, solver))


def _solve_with_matrices(solve: Callable[..., Any]) -> Callable[..., Any]:
    """Return a solver's method ``solve``, extended to tape a problem that has an assembled matrix."""

    def wrapper(solver: Any, **keywords: Any) -> Any:
        with using_firedrake_internals():
            problem = solver._problem
        has_matrix = isinstance(problem.J, fd.MatrixBase) or isinstance(problem.Jp, fd.MatrixBase)
        if keywords or not has_matrix or not pyadjoint.annotate_tape():
            return solve(solver, **keywords)
        block = CallBlock(SolveCall(problem.u, problem.bcs, solver))
        pyadjoint.get_working_tape().add_block(block)
        solution = solve(solver, annotate=False)
        block.add_output(problem.u.create_block_variable())
        return solution

    return wrapper


def _annotated(method: Callable[..., Any]) -> Callable[..., Any]:
    """Annotate a ``method`` of an assembler that returns its tensor, as Firedrake annotates ``assemble``."""

    def wrapper(assembler: Any, tensor: Any = None, **keywords: Any) -> Any:
        if not pyadjoint.annotate_tape():
            return method(assembler, tensor, **keywords)
        with using_firedrake_internals():
            form, bcs, options = assembler._form, assembler._bcs, assembler._form_compiler_params
            zero_bc_nodes = assembler._zero_bc_nodes if len(form.arguments()) == 1 else True
        return annotate_assemble(lambda form, **_: method(assembler, tensor, **keywords))(
            form,
            tensor=tensor,
            bcs=bcs,
            form_compiler_parameters=options,
            zero_bc_nodes=zero_bc_nodes,
        )

    return wrapper


def _by_assembly(in_place: Callable[..., Any], combined: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """Tape an operation ``in_place`` on a Cofunction as the assembly of the ``combined`` operands."""

    def wrapper(cofunction: Any, other: Any) -> Any:
        if not pyadjoint.annotate_tape():
            return in_place(cofunction, other)
        if not (isinstance(other, fd.Cofunction) or np.isscalar(other)):
            return NotImplemented  # Python then makes a FormSum, as it does without a tape.
        return cofunction.assign(fd.assemble(combined(cofunction, other)))

    return wrapper


def _broadcasting(in_place: Callable[..., Any]) -> Callable[..., Any]:
    """Return ``in_place`` extended to a scalar operand of a vector Function, which Firedrake's tape cannot add."""

    def wrapper(function: Any, other: Any, **keywords: Any) -> Any:
        is_scalar = np.isscalar(other) or getattr(other, "ufl_shape", None) == ()
        if pyadjoint.annotate_tape() and function.ufl_shape and is_scalar:
            other = fd.Function(function.function_space()).assign(other)
        return in_place(function, other, **keywords)

    return wrapper


def _copying_components(checkpoint: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Return ``checkpoint`` extended to one component of a vector Function, which Firedrake cannot copy."""

    def wrapper(function: Any) -> Any:
        V = function.function_space()
        return checkpoint(function) if V.component is None else fd.Function(V.collapse()).assign(function)

    return wrapper


class _AsFloats:
    """Converts plain numbers for pyadjoint, which else fails at ``c.assign(0)``, ``t.assign(t + dt)`` and lists."""

    @staticmethod
    def _ad_init_object(numbers: Any) -> Any:
        if isinstance(numbers, list | tuple):
            return np.array(numbers, dtype=float)
        return pyadjoint.AdjFloat(float(numbers))


@contextmanager
def detached_from_tapes(tapes: Iterable[pyadjoint.Tape | None], others: Iterable[Any]) -> Iterator[None]:
    """Take the block variables off the objects on ``tapes``, and ``others``, so that no other tape changes them."""
    on_tapes = [each.output for tape in tapes if tape is not None for each in variables_of(tape.get_blocks())]
    objects = {id(each): each for each in (*on_tapes, *others) if isinstance(each, pyadjoint.OverloadedType)}
    records = [(each, each.block_variable) for each in objects.values()]
    for each, _ in records:
        each.clear_block_variable()
    try:
        yield
    finally:
        for each, record in records:
            each.block_variable = record


def variables_of(some_blocks: Iterable[pyadjoint.Block]) -> list[BlockVariable]:
    """Return the dependencies and outputs of some blocks."""
    return [variable for block in some_blocks for variable in (*block.get_dependencies(), *block.get_outputs())]


@using_firedrake_internals()
def has_schedule(tape: pyadjoint.Tape) -> bool:
    """Return whether ``tape`` has a checkpointing schedule."""
    return tape._checkpoint_manager is not None


@contextmanager
def replaying(controls: Mapping[BlockVariable, Any], some_blocks: Sequence[pyadjoint.Block]) -> Iterator[None]:
    """Give the ``controls`` these values so that the blocks can be recomputed, and then restore all checkpoints."""
    outputs = [variable for block in some_blocks for variable in block.get_outputs()]
    with using_firedrake_internals():
        held = [(variable, variable._checkpoint) for variable in (*controls, *outputs)]
    for variable in outputs:
        # A solve would write into the Function that it holds. A condition holds the record of its value.
        if not isinstance(variable._checkpoint, DelegatedFunctionCheckpoint | BlockVariable):
            variable._checkpoint = None
    for variable, value in controls.items():
        variable._checkpoint = value
    for block in some_blocks:
        if isinstance(block, blocks.NonlinearVariationalSolveBlock):
            with using_firedrake_internals():
                fd.LinearVariationalSolver.invalidate_jacobian(block._ad_solvers["forward_nlvs"])
    try:
        yield
    finally:
        for variable, checkpoint in held:
            variable._checkpoint = checkpoint


def rewire_block(
    block: pyadjoint.Block, dependencies: Iterable[BlockVariable], outputs: Iterable[BlockVariable]
) -> Any:
    """Return a copy of ``block`` with other dependencies and outputs."""
    twin = copy.copy(block)
    twin._dependencies = list(dependencies)
    twin._outputs = list(outputs)
    return twin
