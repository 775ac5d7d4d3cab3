"""Rewrites the user's forms and expressions in private Functions and Constants."""

from collections.abc import Iterable
from typing import Any

import firedrake as fd
import scipy.sparse as sp
import ufl
from pyadjoint import no_annotations
from ufl.algorithms import extract_arguments
from ufl.algorithms.analysis import extract_base_form_operators

from rpickle_fd.forward.forms.expressions import by_creation, flat_entries, parts_of, tensor_from, terminals, terms_of
from rpickle_fd.forward.forms.variables import TimeConstants, Variable, Variables
from rpickle_fd.forward.graph.graph import Edge
from rpickle_fd.forward.spaces.space import ScalarSpace, Space
from .mesh_transfer import matching_space, transfer_matrix
from .roles import FunctionRole, RoleTable
from .snapshot import Snapshot


class Substitution:
    """Rewrites the expressions of one experiment on ``mesh``.

    A Function with a role becomes a variable, and the user's Constants ``times`` and ``steps`` become those of the
    ``clock``. Everything else becomes its copy in the ``snapshot``.

    Attributes:
        roles: the role of each variable that has been made.
        transfers: the interpolation matrix of each variable whose role is on another mesh.
    """

    def __init__(self, mesh: Any, snapshot: Snapshot, times: Iterable[Any], steps: Iterable[Any]) -> None:
        self.mesh = mesh
        self.snapshot = snapshot
        self.clock = TimeConstants()
        self._clock_constants = dict.fromkeys(times, self.clock.time) | dict.fromkeys(steps, self.clock.length)
        self._variables: dict[tuple[FunctionRole, Any], Variable] = {}
        self.roles: dict[Variable, FunctionRole] = {}
        self.transfers: dict[Variable, sp.csr_matrix] = {}

    @no_annotations
    def rewrite(self, expression: Any, roles: RoleTable) -> Any:
        """Return a form or an expression in private objects, given the ``roles`` of the user's Functions."""
        if isinstance(expression, ufl.FormSum):
            terms = terms_of(expression)
            return ufl.FormSum(*((self.rewrite(part, roles), self.rewrite(weight, roles)) for weight, part in terms))
        if isinstance(expression, fd.Cofunction):
            return self.snapshot.copy(expression)
        if isinstance(expression, ufl.Form):
            integrals = expression.integrals()
            coupled = [mesh for each in integrals for mesh in each.extra_domain_integral_type_map()]
            integrands = [self._rewrite(each.integrand(), roles, each.ufl_domain(), coupled) for each in integrals]
            return ufl.Form([each.reconstruct(ours) for each, ours in zip(integrals, integrands, strict=True)])
        if isinstance(expression, ufl.BaseForm) and self._is_known(expression, roles):
            return self.snapshot.assembled(expression)
        return self._rewrite(expression, roles, self.mesh, [])

    def variable(self, role: FunctionRole, mesh: Any = None) -> Variable:
        """Return the variable that holds ``role`` on ``mesh``, by default the experiment's."""
        mesh = self.mesh if mesh is None else mesh
        if (role, mesh) not in self._variables:
            if role.space.scalar:
                self._add_variable(role, mesh, ScalarSpace(fd.FunctionSpace(mesh, "R", 0)))
            elif role.space.mesh is mesh:
                self._add_variable(role, mesh, role.space)
            else:
                self._add_variable(role, mesh, Space(matching_space(role.name, role.space, mesh)))
        return self._variables[role, mesh]

    def within(self, *expressions: Any) -> Variables:
        """Return the variables and time Constants that the rewritten ``expressions`` contain."""
        return Variables(list(self.roles), self.clock).within(expressions)

    def edges(self, variables: Iterable[Variable], time: float) -> dict[Variable, Edge]:
        """Return the edge through which each of the ``variables`` reads the graph at ``time``."""
        return {each: Edge(self.roles[each].terms(time), self.transfers.get(each)) for each in variables}

    def _add_variable(self, role: FunctionRole, key: Any, space: Space) -> None:
        """Make the variable for ``role`` in ``space``. ``key`` is the mesh or the function space that asked."""
        variable = self._variables[role, key] = Variable(fd.Function(space.V), space)
        self.roles[variable] = role
        if not space.scalar and space is not role.space:
            self.transfers[variable] = transfer_matrix(role.name, role.space, space)

    def _rewrite(self, expression: Any, roles: RoleTable, mesh: Any, coupled: list[Any]) -> Any:
        """Rewrite ``expression`` for assembly on ``mesh``, whose measures also reach the ``coupled`` meshes."""
        operators = {each: self._interpolant(each, roles, mesh) for each in extract_base_form_operators(expression)}
        operators = {theirs: ours for theirs, ours in operators.items() if ours is not None}
        if operators:
            expression = ufl.replace(expression, operators)
        theirs = by_creation(terminals(expression) - set(operators.values()))
        return ufl.replace(expression, {each: self._rewrite_terminal(each, roles, mesh, coupled) for each in theirs})

    def _rewrite_terminal(self, theirs: Any, roles: RoleTable, mesh: Any, coupled: list[Any]) -> Any:
        """Return the private object, or the tensor of private components, for a user's Function or Constant."""
        if theirs in self._clock_constants:
            return self._clock_constants[theirs]
        place = roles.find(theirs)
        if place is not None:
            home = place.role.space.mesh
            stays_home = home in coupled and not place.role.space.scalar
            whole = self.variable(place.role, home if stays_home else mesh).function
            if whole.ufl_shape == theirs.ufl_shape:
                return whole
            return tensor_from([flat_entries(whole)[entry] for entry in place.entries], theirs.ufl_shape)
        if not roles.has_role(theirs):
            return self.snapshot.copy(theirs)
        parts = [self._rewrite_terminal(part, roles, mesh, coupled) for part in parts_of(theirs)]
        return tensor_from([entry for part in parts for entry in flat_entries(part)], theirs.ufl_shape)

    def _interpolant(self, operator: Any, roles: RoleTable, mesh: Any) -> fd.Function | None:
        """Return the Function for an ``interpolate`` of known data, or of a role on another mesh; else None."""
        if not isinstance(operator, ufl.Interpolate) or extract_arguments(operator.ufl_operands[0]):
            return None
        if self._is_known(operator, roles):
            return self.snapshot.assembled(operator)
        place = roles.find(operator.ufl_operands[0])
        V = operator.ufl_function_space()
        if place is None or place.function.ufl_shape != place.role.function.ufl_shape:
            return None
        if place.role.space.scalar or place.role.space.mesh is mesh or len(place.role.space.blocks) > 1:
            return None
        if (place.role, V) not in self._variables:
            self._add_variable(place.role, V, Space(V))
        # The Function by itself, as in a measurement, then means the same.
        self._variables.setdefault((place.role, mesh), self._variables[place.role, V])
        return self._variables[place.role, V].function

    def _is_known(self, operator: Any, roles: RoleTable) -> bool:
        """Return whether ``operator`` depends neither on the time nor on a Function with a role."""
        return not any(each in self._clock_constants or roles.has_role(each) for each in terminals(operator))
