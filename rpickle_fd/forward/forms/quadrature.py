"""Gives a form's integrals the quadrature that Firedrake estimates for them, so that its derivatives keep it.

Firedrake estimates a degree for each form by itself. A derivative would then be integrated by another rule than its
form, and be that form's derivative only to within the error of quadrature.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.formmanipulation import split_form
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.compute_form_data import preprocess_form

EVERYWHERE = "everywhere"


def with_fixed_degrees(form: ufl.Form) -> ufl.Form:
    """Return a 0-form or 1-form with Firedrake's estimate of the quadrature degree written into each integral."""
    kept = []
    groups = defaultdict(list)
    for integral in form.integrals():
        if _is_estimated(integral):
            groups[_kernel_key(integral)].append(integral)
        else:
            kept.append(integral)
    for integrals in groups.values():
        kept.extend(_fix_degrees(integrals))
    return ufl.Form(kept)


def _is_estimated(integral: ufl.Integral) -> bool:
    """Return whether Firedrake would estimate the degree of ``integral``, since nothing prescribes its rule."""
    options = {**fd.parameters["form_compiler"], **integral.metadata()}
    if options.get("quadrature_degree", "auto") != "auto" or not isinstance(options.get("quadrature_rule", ""), str):
        return False
    alone = ufl.Form([integral])
    elements = [each.ufl_element() for each in (*alone.arguments(), *alone.coefficients())]
    return not any("Quadrature" in part.family() for element in elements for part in (element, *element.sub_elements))


def _kernel_key(integral: ufl.Integral) -> tuple[Any, ...]:
    """Return a key that is equal for integrals that are added up, where their subdomains meet, into one kernel."""
    other_meshes = tuple(integral.extra_domain_integral_type_map().items())
    return integral.ufl_domain(), integral.integral_type(), repr(sorted(integral.metadata().items())), other_meshes


def _fix_degrees(integrals: list[ufl.Integral]) -> Iterator[ufl.Integral]:
    """Yield ``integrals`` with fixed degrees. Each sub-space of a mixed test function has a kernel of its own."""
    by_block: dict[int, list[tuple[ufl.Integral, Any]]] = defaultdict(list)
    for integral in integrals:
        for index, part in split_form(ufl.Form([integral])):
            for lowered in preprocess_form(part, False).integrals() if isinstance(part, ufl.Form) else ():
                by_block[index[0] if index else 0].append((_in_block(integral, index), _estimated_degree(lowered)))
    for terms in by_block.values():
        yield from _with_common_degrees(terms)


def _with_common_degrees(terms: list[tuple[ufl.Integral, Any]]) -> Iterator[ufl.Integral]:
    """Yield the integrals of ``terms``, each with the degree of the kernel that it is compiled into.

    In a marked subdomain, the integrals over it and those over everywhere share the highest of their degrees.
    """
    by_place = defaultdict(list)
    for integral, degree in terms:
        places = integral.subdomain_id()
        for place in places if isinstance(places, tuple) else [places]:
            by_place[place].append((integral, degree))
    general = by_place.pop(EVERYWHERE, [])
    general_degree = _highest_degree(general) if general else None
    for integral, _ in general:
        yield _with_degree(integral, EVERYWHERE, general_degree)
    for place, own in by_place.items():
        degree = _highest_degree(own + general)
        for integral, _ in own:
            yield _with_degree(integral, place, degree)
        for integral, _ in general if degree != general_degree else ():
            yield _with_degree(integral, place, degree)
            yield _with_degree(-integral, place, general_degree)


def _estimated_degree(integral: ufl.Integral) -> Any:
    """Return Firedrake's estimate of the degree of a preprocessed integral: on an extruded mesh, a pair."""
    of_scale = compute_integrand_scaling_factor(integral)[1]
    degree = np.add(estimate_total_polynomial_degree(integral.integrand()), of_scale)
    options = {**fd.parameters["form_compiler"], **integral.metadata()}
    return np.minimum(degree, options.get("max_quadrature_degree", degree))


def _highest_degree(terms: list[tuple[ufl.Integral, Any]]) -> Any:
    """Return the highest degree among pairs of an integral and its degree."""
    highest = np.max(np.broadcast_arrays(*(degree for _, degree in terms)), axis=0)
    return tuple(highest.tolist()) if highest.ndim else int(highest)


def _with_degree(integral: ufl.Integral, place: Any, degree: Any) -> ufl.Integral:
    """Return ``integral`` over the subdomain ``place``, with this quadrature ``degree``."""
    return integral.reconstruct(subdomain_id=place, metadata={**integral.metadata(), "quadrature_degree": degree})


def _in_block(integral: ufl.Integral, index: tuple[int, ...]) -> ufl.Integral:
    """Return the part of ``integral`` that one sub-space of the test function sees."""
    arguments = ufl.Form([integral]).arguments()
    if not arguments or len(arguments[0].function_space()) == 1:
        return integral
    test = arguments[0]
    blocks = [block for block, sub in enumerate(test.function_space()) for _ in range(sub.value_size)]
    masked = ufl.as_vector([test[place] if block == index[0] else 0 for place, block in enumerate(blocks)])
    return integral.reconstruct(integrand=ufl.replace(integral.integrand(), {test: masked}))
