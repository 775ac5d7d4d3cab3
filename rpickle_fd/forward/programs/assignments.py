"""Turns a program's assignments, interpolations and assemblies into nodes of its recording."""

from collections.abc import Callable, Mapping
from dataclasses import astuple
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from ufl.algorithms import extract_arguments
from ufl.algorithms.analysis import extract_base_form_operators, extract_type
from ufl.classes import ComponentTensor, Division, Indexed, Product, Sum, Zero

from rpickle_fd.forward.equations.solver_options import with_compiler_options
from rpickle_fd.forward.forms.expressions import (
    blank_like,
    by_creation,
    contains_function,
    describe,
    is_plain,
    primal_space,
    replace_terminals,
    symbols_and_key,
    terminals,
    terms_of,
)
from rpickle_fd.forward.forms.sources import evaluate_scalar
from rpickle_fd.forward.spaces.elements import is_real
from rpickle_fd.forward.spaces.space import Space, owned_values, set_owned_values
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.internals.pyadjoint_internals import AssembleCall, AssignCall
from .matrices import MatrixTable
from .nodes import Binding, is_active
from .specs import AssemblySpec, InterpolationSpec, ScalingSpec
from .storage import storages_of
from .symbol_table import Addend, SymbolTable, addends_of

#: What is left of a value that was overwritten in place is rounding, if it is this fraction of the new one.
ROUNDING = 1e-14


class UnsupportedOp(Exception):
    """Raised for a call that depends on an unknown and has no operation of ours, and so is left to pyadjoint."""


class AssignmentReader:
    """Records assignments and assemblies in a symbol ``table``. ``space`` gives the Space of a function space."""

    def __init__(self, table: SymbolTable, matrices: MatrixTable, space: Callable[[Any], Space]) -> None:
        self._table = table
        self._matrices = matrices
        self._space = space

    def assignment(self, call: AssignCall) -> Binding | None:
        """Return the binding of an assignment's target, or None if that does not depend on an unknown."""
        table = self._table
        target = call.target
        overwritten = target if call.done else None
        if call.done and contains_function(call.expression, target):
            self._recover_old_values(target, call.expression)
        if isinstance(call.expression, float):
            return self._float_assignment(call)
        symbols = by_creation(terminals(call.expression))
        bindings = dict(zip(symbols, table.read_all(symbols, overwritten), strict=True))
        before = () if call.subset is None else table.read(target)
        if not is_active(before, *bindings.values()):
            return None
        assigned = self._expression_binding(target, call.expression, bindings)
        if call.subset is None:
            return assigned
        ones = blank_like(target).assign(1.0, subset=call.subset)
        return table.overlay(primal_space(target), before, assigned, table.store.as_constant(ones))

    def assembly(self, call: AssembleCall) -> Binding | None:
        """Return the binding of the target of an assembly or interpolation, or None if it depends on no unknown."""
        table = self._table
        target = call.target
        overwritten = None if isinstance(target, float) else target
        form = self._matrices.as_forms(call.form)
        symbols = by_creation(terminals(form))
        is_lost = overwritten is not None and contains_function(form, target) and not table.store.has_seen(target)
        if not is_active(*table.read_all(symbols, overwritten)):
            return None
        if is_lost:
            raise InputError(
                f"{table.place} overwrites {describe(target)} with what it makes of it, and the tape does not have "
                "its old value: assign that inside the program first"
            )
        if isinstance(form, ufl.Interpolate):
            return self._interpolation(form, target)
        assembled = self._form_binding(self.hoist_interpolations(form, target), target, call.compiler_options)
        if not call.zeroed:
            return assembled
        V = primal_space(target)
        mask = table.boundary_mask(V, call.zeroed)
        return table.overlay(V, assembled, table.store.as_constant(fd.Function(V)), mask)

    def hoist_interpolations(self, part: Any, target: Any) -> Any:
        """Return ``part`` with a Function, computed by a step, for each ``interpolate`` not reading ``target``."""
        mapping = {}
        for _, term in terms_of(part):
            operators = extract_base_form_operators(term) if isinstance(term, ufl.Form | ufl.core.expr.Expr) else ()
            for operator in operators:
                if _is_interpolant(operator) and (isinstance(target, float) or not contains_function(operator, target)):
                    mapping[operator] = _assemble_on_tape(operator)
        if not mapping:
            return part
        terms = [(ufl.replace(term, mapping), weight) for weight, term in terms_of(part)]
        return ufl.FormSum(*terms) if isinstance(part, ufl.FormSum) else terms[0][0]

    def has_scaled_cofunction(self, form: Any) -> bool:
        """Return whether ``form`` has a Cofunction that depends on an unknown, with a weight that does too."""
        return any(self._is_scaled_cofunction(weight, term) for weight, term in terms_of(form))

    def assemble_scalings(self, form: Any) -> Any:
        """Return ``form`` with each such product of a weight and a Cofunction assembled by a step of its own."""
        if not self.has_scaled_cofunction(form):
            return form
        return ufl.FormSum(
            *(
                (_assemble_on_tape(weight * term), 1) if self._is_scaled_cofunction(weight, term) else (term, weight)
                for weight, term in terms_of(form)
            )
        )

    def _is_scaled_cofunction(self, weight: Any, term: Any) -> bool:
        """Return whether ``term`` is a Cofunction, and both it and its ``weight`` depend on an unknown."""
        read = self._table.read_all
        is_source = isinstance(term, fd.Cofunction)
        return is_source and all(is_active(*read(by_creation(terminals(each)))) for each in (weight, term))

    def _float_assignment(self, call: AssignCall) -> Binding | None:
        """Record the assignment of a float by way of a Constant, which can be in a formula."""
        binding = self._table.read(call.expression)
        if not is_active(binding) and call.subset is None:
            return None
        constant = fd.Constant(float(call.expression))
        self._table.write(constant, binding)
        return self.assignment(call._replace(expression=constant))

    def _expression_binding(self, target: Any, expression: Any, bindings: Mapping[Any, Binding]) -> Binding:
        """Return the binding of ``target`` for an assigned ``expression``, whose symbols have these ``bindings``."""
        V = primal_space(target)
        if expression in bindings and _has_same_dofs(expression, target):
            return bindings[expression]
        numbers_are_known = not is_active(*(binding for symbol, binding in bindings.items() if is_number(symbol)))
        fields_are_alike = all(_has_same_dofs(symbol, target) for symbol in bindings if not is_number(symbol))
        if isinstance(expression, ufl.BaseForm):
            return self._form_binding(expression, target, None)
        if fields_are_alike and numbers_are_known and not is_number(target):
            return self._table.add_sum(V, self._addends(target, expression, bindings))
        if not fields_are_alike or isinstance(target, fd.Cofunction):
            raise UnsupportedOp
        if expression.ufl_shape != target.ufl_shape:
            expression = expression * ufl.as_tensor(np.ones(target.ufl_shape).tolist())
        return self._pointwise_binding(target, expression)

    def _addends(self, target: Any, expression: Any, bindings: Mapping[Any, Binding]) -> list[Addend]:
        """Return the terms of an assignment that is a linear combination, with any uniform part as one constant."""
        addends = []
        level: Any = 0.0
        for each, weight in _weighted_terms(ufl.as_ufl(expression), 1.0, primal_space(target).mesh()):
            if each is None:
                level = level + weight
            elif is_number(each):
                level = level + weight * each.dat.data_ro.ravel()
            else:
                addends += addends_of(bindings[each], weight)
        if np.any(level) or not addends:
            uniform = blank_like(target)
            for dat in uniform.dat:
                dat.data.reshape(-1, dat.cdim)[:] = level
            addends += addends_of(self._table.store.as_constant(uniform))
        return addends

    def _interpolation(self, form: Any, target: Any) -> Binding:
        """Return the binding of ``target`` for an ``Interpolate`` with default options."""
        if not _is_interpolant(form) or any(option not in (None, False) for option in astuple(form.options)):
            raise UnsupportedOp
        return self._pointwise_binding(target, self.hoist_interpolations(form.ufl_operands[0], target))

    def _pointwise_binding(self, target: Any, expression: Any) -> Binding:
        """Return the binding of ``target`` for ``expression`` evaluated at its nodes."""
        symbols, key = symbols_and_key([expression])
        V = primal_space(target)
        if is_number(target):
            is_geometric = bool(extract_type(expression, ufl.classes.GeometricQuantity))
            is_supported = not target.ufl_shape and not is_geometric and all(map(is_number, symbols))
        else:
            is_supported = self._space(V).nodal
        if not is_supported or extract_base_form_operators(expression):
            raise UnsupportedOp
        inputs = self._table.read_all(symbols, overwritten=target)
        if expression in symbols and _has_same_dofs(expression, target):
            return inputs[0]
        return self._table.add_step(V, InterpolationSpec(("interpolate", key), symbols, expression), inputs)

    def _form_binding(self, form: Any, target: Any, options: Mapping[str, Any] | None) -> Binding:
        """Return the binding of ``target`` for an assembled weighted sum of integrals and Cofunctions."""
        table = self._table
        V = primal_space(target)
        overwritten = None if V is None else target
        if not is_plain(form) or len(form.arguments()) > 1:
            raise UnsupportedOp
        addends = []
        for weight, term in terms_of(with_compiler_options(form, options)):
            symbols, key = symbols_and_key([term])
            inputs = table.read_all(symbols, overwritten)
            spec = AssemblySpec(("assemble", key), symbols, term)
            binding = table.add_step(V, spec, inputs) if isinstance(term, ufl.Form) else inputs[0]
            if isinstance(form, ufl.Form):
                return binding
            if is_number(weight) and is_active(factor := table.read(weight)):
                addends += addends_of(table.add_step(V, ScalingSpec(("scale",), [weight, target]), [factor, binding]))
            else:
                addends += addends_of(binding, evaluate_scalar(weight, ufl.domain.extract_domains(form)[0]))
        return table.add_sum(V, addends)

    def _recover_old_values(self, target: Any, expression: Any) -> None:
        """Find the known values that ``target`` had before an operation in place, which is affine in them."""
        table = self._table
        if storages_of(target)[0].component is not None:
            return
        others = [each for each in by_creation(terminals(expression)) if each is not target]
        if table.store.has_seen(target):
            was_known = not is_active(table.read(target, overwritten=target))
            if not was_known or not is_active(*table.read_all(others, target)):
                return
        earlier = blank_like(target)
        size = len(owned_values(earlier))
        results = []
        for level in (0.0, 1.0):
            set_owned_values(earlier, np.full(size, level))
            results.append(owned_values(blank_like(target).assign(replace_terminals(expression, {target: earlier}))))
        rest, with_ones = results
        now = owned_values(target)
        own = np.where(np.abs(now - rest) > ROUNDING * np.abs(now), now - rest, 0.0)
        # A sum beside large terms would lose the weight of 1 that it gives the target.
        weights = with_ones - rest if not rest.any() else np.ones(size)
        set_owned_values(earlier, np.divide(own, weights, out=np.zeros(size), where=weights != 0))
        table.store.set_earlier_values(target, earlier, describe(target))


def is_number(each: Any) -> bool:
    """Return whether ``each`` is a Constant, a float or a Function in "R"."""
    if isinstance(each, fd.Function):
        return is_real(each.ufl_element())
    return isinstance(each, fd.Constant | float)


def _assemble_on_tape(form: Any) -> Any:
    """Assemble ``form`` with annotation on, so that it is recorded as a step."""
    with pyadjoint.stop_annotating():
        pyadjoint.continue_annotation()
        return fd.assemble(form)


def _has_same_dofs(source: Any, target: Any) -> bool:
    """Return whether ``source`` and ``target`` have the same degrees of freedom."""
    if is_number(source) or is_number(target):
        return is_number(source) and is_number(target) and source.ufl_shape == target.ufl_shape
    meshes = [primal_space(each).subspaces[0].mesh() for each in (source, target)]
    return source.ufl_element() == target.ufl_element() and meshes[0] is meshes[1]


def _is_interpolant(operator: Any) -> bool:
    """Return whether ``operator`` interpolates an expression into a space, and is not the adjoint of that."""
    if not isinstance(operator, ufl.Interpolate):
        return False
    dual, operand = operator.argument_slots()
    return isinstance(dual, ufl.Coargument) and not extract_arguments(operand)


def _weighted_terms(expression: Any, weight: float, mesh: Any) -> list[tuple[Any, float]]:
    """Return the fields and vector Constants that an assignment adds up, with their weights.

    None stands for the number 1.
    """
    if isinstance(expression, Zero):
        return []
    if _is_scalar(expression):
        return [(None, weight * evaluate_scalar(expression, mesh))]
    operands = expression.ufl_operands
    if isinstance(expression, Sum):
        return [term for operand in operands for term in _weighted_terms(operand, weight, mesh)]
    if isinstance(expression, Indexed | ComponentTensor):  # UFL scales a vector by way of an index.
        return _weighted_terms(operands[0], weight, mesh)
    if isinstance(expression, Product | Division):
        scaled, factor = operands[::-1] if isinstance(expression, Product) and _is_scalar(operands[0]) else operands
        if _is_scalar(factor):
            power = 1 if isinstance(expression, Product) else -1
            return _weighted_terms(scaled, weight * float(np.float64(evaluate_scalar(factor, mesh)) ** power), mesh)
    if operands:
        raise UnsupportedOp  # Firedrake refuses it too, and names the cause.
    return [(expression, weight)]


def _is_scalar(expression: Any) -> bool:
    """Return whether ``expression`` is one number, the same everywhere."""
    return not (expression.ufl_shape or expression.ufl_free_indices) and all(map(is_number, terminals(expression)))
