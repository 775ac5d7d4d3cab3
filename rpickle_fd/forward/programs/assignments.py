"""Reads a program's assignments, interpolations and assemblies."""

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

from rpickle_fd.forward.forms.expressions import (
    blank_like,
    holds,
    in_order,
    is_plain,
    name_of,
    outline,
    primal_space,
    replaced,
    terminals,
    terms_of,
)
from rpickle_fd.forward.forms.sources import number
from rpickle_fd.forward.solver_options import with_compiler_options
from rpickle_fd.forward.spaces.elements import is_real
from rpickle_fd.forward.spaces.space import Space, owned_values, set_owned_values
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.internals.pyadjoint_internals import Assembly, Assignment
from .matrices import Matrices
from .nodes import Held, is_active
from .specs import Assembling, Interpolating, Scaling
from .storage import leaves
from .symbol_table import Addend, Ledger, addends_of

#: What is left of a value that was overwritten in place is rounding, if it is this share of the new one.
ROUNDING = 1e-14


class NotOurs(Exception):
    """The call depends on an unknown, and is left to pyadjoint."""


class Assignments:
    """Each method gives what the call's target is to hold, or None if that does not depend on an unknown."""

    def __init__(self, ledger: Ledger, matrices: Matrices, space: Callable[[Any], Space]) -> None:
        self._ledger = ledger
        self._matrices = matrices
        self._space = space

    def assignment(self, call: Assignment) -> Held | None:
        ledger = self._ledger
        target = call.target
        overwritten = target if call.done else None
        if call.done and holds(call.expression, target):
            self._recover(target, call.expression)
        if isinstance(call.expression, float):
            return self._of_float(call)
        symbols = in_order(terminals(call.expression))
        helds = dict(zip(symbols, ledger.read_all(symbols, overwritten), strict=True))
        before = () if call.subset is None else ledger.read(target)
        if not is_active(before, *helds.values()):
            return None
        assigned = self._assigned(target, call.expression, helds)
        if call.subset is None:
            return assigned
        ones = blank_like(target).assign(1.0, subset=call.subset)
        return ledger.overlaid(primal_space(target), before, assigned, ledger.store.as_it_stands(ones))

    def assembly(self, call: Assembly) -> Held | None:
        ledger = self._ledger
        target = call.target
        overwritten = None if isinstance(target, float) else target
        form = self._matrices.as_forms(call.form)
        symbols = in_order(terminals(form))
        is_lost = overwritten is not None and holds(form, target) and not ledger.store.has_seen(target)
        if not is_active(*ledger.read_all(symbols, overwritten)):
            return None
        if is_lost:
            raise InputError(
                f"{ledger.place} overwrites {name_of(target)} with what it makes of it, and the tape does not have "
                "its old value: assign that inside the program first"
            )
        if isinstance(form, ufl.Interpolate):
            return self._interpolated(form, target)
        assembled = self._assembled(self.hoisted(form, target), target, call.compiler_options)
        if not call.zeroed:
            return assembled
        V = primal_space(target)
        mask = ledger.mask_of(V, call.zeroed)
        return ledger.overlaid(V, assembled, ledger.store.as_it_stands(fd.Function(V)), mask)

    def hoisted(self, part: Any, target: Any) -> Any:
        """``part`` with a Function for each ``interpolate`` that does not read ``target``, each made by a step."""
        mapping = {}
        for _, term in terms_of(part):
            operators = extract_base_form_operators(term) if isinstance(term, ufl.Form | ufl.core.expr.Expr) else ()
            for operator in operators:
                if _is_interpolant(operator) and (isinstance(target, float) or not holds(operator, target)):
                    mapping[operator] = _assembled_on_tape(operator)
        if not mapping:
            return part
        terms = [(ufl.replace(term, mapping), weight) for weight, term in terms_of(part)]
        return ufl.FormSum(*terms) if isinstance(part, ufl.FormSum) else terms[0][0]

    def has_scaled_cofunction(self, form: Any) -> bool:
        """Whether ``form`` has a Cofunction that depends on an unknown, with a weight that does too."""
        return any(self._is_scaled_cofunction(weight, term) for weight, term in terms_of(form))

    def with_scalings_assembled(self, form: Any) -> Any:
        """Return ``form`` with a Cofunction in place of each such term, which a step assembles."""
        if not self.has_scaled_cofunction(form):
            return form
        return ufl.FormSum(
            *(
                (_assembled_on_tape(weight * term), 1) if self._is_scaled_cofunction(weight, term) else (term, weight)
                for weight, term in terms_of(form)
            )
        )

    def _is_scaled_cofunction(self, weight: Any, term: Any) -> bool:
        read = self._ledger.read_all
        is_source = isinstance(term, fd.Cofunction)
        return is_source and all(is_active(*read(in_order(terminals(each)))) for each in (weight, term))

    def _of_float(self, call: Assignment) -> Held | None:
        """One that depends on an unknown goes by way of a Constant, which can be in a formula."""
        held = self._ledger.read(call.expression)
        if not is_active(held) and call.subset is None:
            return None
        constant = fd.Constant(float(call.expression))
        self._ledger.write(constant, held)
        return self.assignment(call._replace(expression=constant))

    def _assigned(self, target: Any, expression: Any, helds: Mapping[Any, Held]) -> Held:
        V = primal_space(target)
        if expression in helds and _is_like(expression, target):
            return helds[expression]
        numbers_are_known = not is_active(*(held for symbol, held in helds.items() if is_number(symbol)))
        fields_are_alike = all(_is_like(symbol, target) for symbol in helds if not is_number(symbol))
        if isinstance(expression, ufl.BaseForm):
            return self._assembled(expression, target, None)
        if fields_are_alike and numbers_are_known and not is_number(target):
            return self._ledger.summed(V, self._addends(target, expression, helds))
        if not fields_are_alike or isinstance(target, fd.Cofunction):
            raise NotOurs
        if expression.ufl_shape != target.ufl_shape:
            expression = expression * ufl.as_tensor(np.ones(target.ufl_shape).tolist())
        return self._pointwise(target, expression)

    def _addends(self, target: Any, expression: Any, helds: Mapping[Any, Held]) -> list[Addend]:
        addends = []
        level: Any = 0.0
        for each, weight in _weighted_terms(ufl.as_ufl(expression), 1.0, primal_space(target).mesh()):
            if each is None:
                level = level + weight
            elif is_number(each):
                level = level + weight * each.dat.data_ro.ravel()
            else:
                addends += addends_of(helds[each], weight)
        if np.any(level) or not addends:
            uniform = blank_like(target)
            for dat in uniform.dat:
                dat.data.reshape(-1, dat.cdim)[:] = level
            addends += addends_of(self._ledger.store.as_it_stands(uniform))
        return addends

    def _interpolated(self, form: Any, target: Any) -> Held:
        if not _is_interpolant(form) or any(option not in (None, False) for option in astuple(form.options)):
            raise NotOurs
        return self._pointwise(target, self.hoisted(form.ufl_operands[0], target))

    def _pointwise(self, target: Any, expression: Any) -> Held:
        symbols, key = outline([expression])
        V = primal_space(target)
        if is_number(target):
            is_geometric = bool(extract_type(expression, ufl.classes.GeometricQuantity))
            can_be_ours = not target.ufl_shape and not is_geometric and all(map(is_number, symbols))
        else:
            can_be_ours = self._space(V).nodal
        if not can_be_ours or extract_base_form_operators(expression):
            raise NotOurs
        inputs = self._ledger.read_all(symbols, overwritten=target)
        if expression in symbols and _is_like(expression, target):
            return inputs[0]
        return self._ledger.step(V, Interpolating(("interpolate", key), symbols, expression), inputs)

    def _assembled(self, form: Any, target: Any, options: Mapping[str, Any] | None) -> Held:
        """A weighted sum of integrals and Cofunctions."""
        ledger = self._ledger
        V = primal_space(target)
        overwritten = None if V is None else target
        if not is_plain(form) or len(form.arguments()) > 1:
            raise NotOurs
        addends = []
        for weight, term in terms_of(with_compiler_options(form, options)):
            symbols, key = outline([term])
            inputs = ledger.read_all(symbols, overwritten)
            is_form = isinstance(term, ufl.Form)
            held = ledger.step(V, Assembling(("assemble", key), symbols, term), inputs) if is_form else inputs[0]
            if isinstance(form, ufl.Form):
                return held
            if is_number(weight) and is_active(factor := ledger.read(weight)):
                addends += addends_of(ledger.step(V, Scaling(("scale",), [weight, target]), [factor, held]))
            else:
                addends += addends_of(held, number(weight, ufl.domain.extract_domains(form)[0]))
        return ledger.summed(V, addends)

    def _recover(self, target: Any, expression: Any) -> None:
        """Find the known values that ``target`` had before an operation in place, which is affine in them."""
        ledger = self._ledger
        if leaves(target)[0].component is not None:
            return
        others = [each for each in in_order(terminals(expression)) if each is not target]
        if ledger.store.has_seen(target):
            was_known = not is_active(ledger.read(target, overwritten=target))
            if not was_known or not is_active(*ledger.read_all(others, target)):
                return
        earlier = blank_like(target)
        size = len(owned_values(earlier))
        results = []
        for level in (0.0, 1.0):
            set_owned_values(earlier, np.full(size, level))
            results.append(owned_values(blank_like(target).assign(replaced(expression, {target: earlier}))))
        rest, with_ones = results
        now = owned_values(target)
        own = np.where(np.abs(now - rest) > ROUNDING * np.abs(now), now - rest, 0.0)
        # A sum beside large terms would lose the weight of 1 that it gives the target.
        weights = with_ones - rest if not rest.any() else np.ones(size)
        set_owned_values(earlier, np.divide(own, weights, out=np.zeros(size), where=weights != 0))
        ledger.store.had_before(target, earlier, name_of(target))


def is_number(each: Any) -> bool:
    """Whether it is a Constant, a float or a Function in "R"."""
    if isinstance(each, fd.Function):
        return is_real(each.ufl_element())
    return isinstance(each, fd.Constant | float)


def _assembled_on_tape(form: Any) -> Any:
    with pyadjoint.stop_annotating():
        pyadjoint.continue_annotation()
        return fd.assemble(form)


def _is_like(source: Any, target: Any) -> bool:
    """Whether they have the same degrees of freedom."""
    if is_number(source) or is_number(target):
        return is_number(source) and is_number(target) and source.ufl_shape == target.ufl_shape
    meshes = [primal_space(each).subspaces[0].mesh() for each in (source, target)]
    return source.ufl_element() == target.ufl_element() and meshes[0] is meshes[1]


def _is_interpolant(operator: Any) -> bool:
    """Whether it interpolates an expression into a space, and is not the adjoint of that."""
    if not isinstance(operator, ufl.Interpolate):
        return False
    dual, operand = operator.argument_slots()
    return isinstance(dual, ufl.Coargument) and not extract_arguments(operand)


def _weighted_terms(expression: Any, weight: float, mesh: Any) -> list[tuple[Any, float]]:
    """The fields and vector Constants that an assignment adds up, with their weights. None stands for the number 1."""
    if isinstance(expression, Zero):
        return []
    if _is_scalar(expression):
        return [(None, weight * number(expression, mesh))]
    operands = expression.ufl_operands
    if isinstance(expression, Sum):
        return [term for operand in operands for term in _weighted_terms(operand, weight, mesh)]
    if isinstance(expression, Indexed | ComponentTensor):  # UFL scales a vector by way of an index.
        return _weighted_terms(operands[0], weight, mesh)
    if isinstance(expression, Product | Division):
        scaled, factor = operands[::-1] if isinstance(expression, Product) and _is_scalar(operands[0]) else operands
        if _is_scalar(factor):
            power = 1 if isinstance(expression, Product) else -1
            return _weighted_terms(scaled, weight * float(np.float64(number(factor, mesh)) ** power), mesh)
    if operands:
        raise NotOurs  # Firedrake refuses it too, and names the cause.
    return [(expression, weight)]


def _is_scalar(expression: Any) -> bool:
    """Whether ``expression`` is one number, the same everywhere."""
    return not (expression.ufl_shape or expression.ufl_free_indices) and all(map(is_number, terminals(expression)))
