"""The user's forms and expressions, rewritten in Functions and Constants of our own."""

from collections.abc import Iterable
from typing import Any

import firedrake as fd
import scipy.sparse as sp
import ufl
from pyadjoint import no_annotations
from ufl.algorithms import extract_arguments
from ufl.algorithms.analysis import extract_base_form_operators

from rpickle_fd.forward.forms.expressions import entries_of_tensor, in_order, parts_of, shaped, terminals, terms_of
from rpickle_fd.forward.forms.variables import Clock, Variable, Variables
from rpickle_fd.forward.graph.graph import Link
from rpickle_fd.forward.spaces.space import ScalarSpace, Space
from .mesh_transfer import lift, same_element
from .roles import Role, Roles
from .snapshot import Snapshot


class Substitution:
    """Rewrites the expressions of one experiment on ``mesh``.

    A Function with a role becomes a variable, and the user's ``times`` and ``steps`` become the ``clock``. Everything
    else becomes its copy in the ``snapshot``.
    """

    def __init__(self, mesh: Any, snapshot: Snapshot, times: Iterable[Any], steps: Iterable[Any]) -> None:
        self.mesh = mesh
        self.snapshot = snapshot
        self.clock = Clock()
        self._ticks = dict.fromkeys(times, self.clock.time) | dict.fromkeys(steps, self.clock.length)
        self._variables: dict[tuple[Role, Any], Variable] = {}
        self.roles: dict[Variable, Role] = {}
        self.lifts: dict[Variable, sp.csr_matrix] = {}

    @no_annotations
    def of(self, expression: Any, roles: Roles) -> Any:
        if isinstance(expression, ufl.FormSum):
            terms = terms_of(expression)
            return ufl.FormSum(*((self.of(part, roles), self.of(weight, roles)) for weight, part in terms))
        if isinstance(expression, fd.Cofunction):
            return self.snapshot.copy(expression)
        if isinstance(expression, ufl.Form):
            integrals = [self._integral(each, roles, _other_meshes(expression)) for each in expression.integrals()]
            return ufl.Form(integrals)
        if isinstance(expression, ufl.BaseForm) and self._is_known(expression, roles):
            return self.snapshot.assembled(expression)
        return self._replaced(expression, roles, self.mesh, [])

    def variable(self, role: Role, mesh: Any = None) -> Variable:
        """The one that holds ``role`` on a mesh: by default the experiment's."""
        mesh = self.mesh if mesh is None else mesh
        if (role, mesh) not in self._variables:
            if role.space.scalar:
                self._add(role, mesh, ScalarSpace(fd.FunctionSpace(mesh, "R", 0)))
            elif role.space.mesh is mesh:
                self._add(role, mesh, role.space)
            else:
                self._add(role, mesh, Space(same_element(role.name, role.space, mesh)))
        return self._variables[role, mesh]

    def within(self, *expressions: Any) -> Variables:
        """The variables and the clock, as far as the rewritten ``expressions`` contain them."""
        return Variables(list(self.roles), self.clock).within(expressions)

    def links(self, variables: Iterable[Variable], time: float) -> dict[Variable, Link]:
        return {each: Link(self.roles[each].shares(time), self.lifts.get(each)) for each in variables}

    def _add(self, role: Role, key: Any, space: Space) -> None:
        variable = self._variables[role, key] = Variable(fd.Function(space.V), space)
        self.roles[variable] = role
        if not space.scalar and space is not role.space:
            self.lifts[variable] = lift(role.name, role.space, space)

    def _integral(self, integral: ufl.Integral, roles: Roles, coupled: list[Any]) -> ufl.Integral:
        return integral.reconstruct(self._replaced(integral.integrand(), roles, integral.ufl_domain(), coupled))

    def _replaced(self, expression: Any, roles: Roles, mesh: Any, coupled: list[Any]) -> Any:
        """For assembly on ``mesh``, from which the measures reach into the ``coupled`` meshes."""
        operators = {each: self._interpolant(each, roles, mesh) for each in extract_base_form_operators(expression)}
        operators = {theirs: ours for theirs, ours in operators.items() if ours is not None}
        if operators:
            expression = ufl.replace(expression, operators)
        theirs = in_order(terminals(expression) - set(operators.values()))
        return ufl.replace(expression, {each: self._terminal(each, roles, mesh, coupled) for each in theirs})

    def _terminal(self, theirs: Any, roles: Roles, mesh: Any, coupled: list[Any]) -> Any:
        if theirs in self._ticks:
            return self._ticks[theirs]
        place = roles.find(theirs)
        if place is not None:
            home = place.role.space.mesh
            stays_home = home in coupled and not place.role.space.scalar
            whole = self.variable(place.role, home if stays_home else mesh).function
            if whole.ufl_shape == theirs.ufl_shape:
                return whole
            return shaped([entries_of_tensor(whole)[entry] for entry in place.entries], theirs.ufl_shape)
        if not roles.reach(theirs):
            return self.snapshot.copy(theirs)
        parts = [self._terminal(part, roles, mesh, coupled) for part in parts_of(theirs)]
        return shaped([entry for part in parts for entry in entries_of_tensor(part)], theirs.ufl_shape)

    def _interpolant(self, operator: Any, roles: Roles, mesh: Any) -> fd.Function | None:
        """The Function for an ``interpolate`` of what is known, or of a role on another mesh; else None."""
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
            self._add(place.role, V, Space(V))
        # The Function by itself, as in a measurement, then means the same.
        self._variables.setdefault((place.role, mesh), self._variables[place.role, V])
        return self._variables[place.role, V].function

    def _is_known(self, operator: Any, roles: Roles) -> bool:
        return not any(each in self._ticks or roles.reach(each) for each in terminals(operator))


def _other_meshes(form: ufl.Form) -> list[Any]:
    return [mesh for integral in form.integrals() for mesh in integral.extra_domain_integral_type_map()]
