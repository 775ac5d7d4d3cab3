"""An equation whose residual is a plain form, which UFL differentiates."""

from collections.abc import Collection
from functools import cache, cached_property, partial
from itertools import product
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives

from rpickle_fd.forward.forms.assemblers import CachedAssembler, make_assembler
from rpickle_fd.forward.forms.blocks import BlockHessian, has_condition_on, vanishes
from rpickle_fd.forward.forms.quadrature import with_fixed_degrees
from rpickle_fd.forward.forms.sources import AssembledSources, split_sources
from rpickle_fd.forward.forms.variables import DependencyCache, StepInputs, Variable, Variables
from rpickle_fd.forward.operations.assembly import AssembledFunctional
from rpickle_fd.forward.operations.base import InitialGuesses
from rpickle_fd.forward.spaces.matrices import RowReader
from rpickle_fd.forward.spaces.space import Space, owned_values, set_owned_values
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.mpi.collectives import allreduce_sum
from .equation import Equation, EquationSetting, NonlinearSystem, SolveResult
from .linear.direct import DirectSolver
from .linear.handle import LinearSolver, SolverHandle
from .linear.nullspace import NullspaceProjector
from .linear.user_options import UserOptionsSolver
from .nonlinear_solver import NonlinearSolver
from .solver_options import SolverOptions


class UFLEquation(Equation):
    """An equation whose ``form`` is made of integrals and Cofunctions, in private variables."""

    @no_annotations
    def __init__(self, form: Any, setting: EquationSetting) -> None:
        space = setting.state.space
        super().__init__(form, setting, space.owned, space.comm)
        integrals, self._sources = split_sources(form)
        self._variables = Variables([*setting.variables.items, self.state], setting.variables.clock)
        self._vector = CachedAssembler(integrals)
        self._differentiable = with_fixed_degrees(integrals)
        self.jacobian_block = cache(self._make_jacobian_block)
        self._jacobian = expand_derivatives(fd.derivative(self._differentiable, self.state.function))
        self._matrix = make_assembler(self._jacobian, [space, space], self.bcs, self.fixed)
        #: A factor serves for as long as the matrix does not change.
        self.factors = DependencyCache[SolverHandle]([self._jacobian], self._variables)
        # Firedrake's own solver gets the sources as one Cofunction, since it takes few kinds of weight.
        self._load = fd.Cofunction(space.V.dual()) if self._sources else None
        whole = integrals if self._load is None else integrals + self._load
        #: Holds what a form is multiplied by.
        self._direction = fd.Function(space.V)
        linear = self.state not in self.factors.variables
        affine = linear and not has_condition_on(integrals, self.state.function)
        self._nonlinear_solver = NonlinearSolver(self, whole, linear=linear, affine=affine)

    def derivative_form(self, variable: Variable) -> Any:
        """Return the derivative of the integrals by ``variable``, as a form."""
        return expand_derivatives(variable.derivative(self._differentiable))

    def solve(self, system: NonlinearSystem, guesses: InitialGuesses) -> SolveResult:
        return self._nonlinear_solver(system, guesses)

    def residual(self, given: StepInputs, u: Array) -> Array:
        self.set(given, u)
        local = owned_values(self._vector())
        if self._sources:
            local += self._sources.values()
        local = self.space.owned_part(local)
        local[self.fixed_rows] = 0.0
        return local

    def jacobian(self, variable: Variable, given: StepInputs, u: Array) -> sp.csr_matrix:
        if isinstance(variable.function, fd.Cofunction):
            self.set(given, u)
            return self._sources.weight_of(variable) * sp.eye(self.space.size, format="csr")[self.rows]
        block = self.jacobian_block(variable)

        def assembled() -> sp.csr_matrix:
            self.set(given, u)
            return block.assembled()

        return block.known.get(given, assembled)

    def _make_jacobian_block(self, variable: Variable) -> "_JacobianBlock":
        """Return a new assembler of the derivative with respect to ``variable``."""
        sources = self._sources.derivative(variable)
        return _JacobianBlock(self.derivative_form(variable), sources, variable, self.space, self._variables)

    def state_jacobian_action(self, given: StepInputs, u: Array, direction: Array) -> Array:
        self.set(given, u)
        self.space.scatter(direction, self._direction)
        local = self.space.owned_part(owned_values(self._action()))
        local[self.fixed_rows] = 0.0
        return local

    def hessian(self, given: StepInputs, u: Array, multiplier: Array, wanted: Collection[Variable]) -> BlockHessian:
        multiplier = multiplier.copy()
        multiplier[self.fixed] = 0.0
        self.space.scatter(multiplier, self._direction)
        blocks = dict(self._weighted.second_derivatives(given.with_value(self.state, u), [*wanted, self.state]).blocks)
        self.set(given, u)
        for row, column in product(wanted, repeat=2):
            if second := self._sources.derivative(row).derivative(column):
                own_rows = self.space.owned_part(second.values())
                entry = allreduce_sum(np.array([[own_rows @ multiplier[self.rows]]]), self.comm)
                blocks[row, column] = blocks.get((row, column), 0) + sp.csr_matrix(entry)
        return BlockHessian(blocks)

    def gather_rows(self, local: Array) -> Array:
        return self.space.joined(local)

    def solver_at(self, given: StepInputs, u: Array) -> SolverHandle:
        return self.factors.get(given, lambda: Equation.solver_at(self, given, u))

    def forget_factors(self) -> None:
        self.factors.forget()

    def linear_solver(self, options: SolverOptions, projector: NullspaceProjector | None) -> LinearSolver:
        direct = partial(DirectSolver, self._assembled_jacobian, self.fields, projector)
        # Whether the user's factorization of a singular matrix works is a matter of rounding. Ours pins it.
        if not options.linear or (projector is not None and options.factored):
            return direct()

        def make_fallback() -> LinearSolver:
            self.setting.notes.warn(
                "your linear solver leaves a residual in one field, as a Krylov method does where fields differ vastly "
                "in size, so a factorization takes over there. Choose units in which they are alike to avoid its cost"
            )
            return direct()

        return UserOptionsSolver(self, self._jacobian, options, make_fallback)

    def _assembled_jacobian(self, given: StepInputs, u: Array) -> Any:
        """Return J_u as a PETSc matrix with the Dirichlet conditions applied. The next call overwrites it."""
        self.set(given, u)
        return self._matrix()

    def load_inputs(self, given: StepInputs) -> None:
        super().load_inputs(given)
        if self._load is not None:
            set_owned_values(self._load, self._sources.values())

    @cached_property
    def _action(self) -> CachedAssembler:
        """Return the assembler of J_u times ``_direction``."""
        return CachedAssembler(fd.action(self._jacobian, self._direction))

    @cached_property
    def _weighted(self) -> AssembledFunctional:
        """Return the 0-form that is the residual tested with ``_direction``."""
        return AssembledFunctional(fd.action(self._differentiable, self._direction), self._variables)


class _JacobianBlock:
    """This rank's rows of the derivative of a residual by one variable. ``known`` caches the assembled matrices."""

    def __init__(
        self, form: Any, sources: AssembledSources, variable: Variable, rows: Space, variables: Variables
    ) -> None:
        self._sources = sources
        self._rows = rows
        self._space = variable.space
        self._shape = (len(rows.owned), variable.space.size)
        arguments = [rows] if variable.space.scalar else [rows, variable.space]
        self._assemble = None if vanishes(form) else make_assembler(form, arguments)
        self._read: RowReader | None = None
        self.known = DependencyCache[sp.csr_matrix]([form, *(weight for weight, _ in sources.terms)], variables)

    def assembled(self) -> sp.csr_matrix:
        """Assemble the block for the variables as they stand, and return it."""
        if self._space.scalar:
            column = np.zeros(len(self._rows.held)) if self._assemble is None else owned_values(self._assemble())
            if self._sources:
                column += self._sources.values()
            return sp.csr_matrix(self._rows.owned_part(column)[:, None])
        if self._assemble is None:
            return sp.csr_matrix(self._shape)
        matrix = self._assemble()
        if self._read is None:
            self._read = RowReader(matrix, self._space)
        return self._read(matrix)
