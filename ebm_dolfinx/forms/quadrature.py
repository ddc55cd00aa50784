"""Quadrature rules that are fixed before a functional is differentiated or split."""

from collections import defaultdict
from typing import Any

import basix
import numpy as np
import ufl
from ufl.algorithms import compute_form_data, extract_elements
from ufl.utils.sorting import canonicalize_metadata

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._types import Array

Rule = tuple[Array, Array]


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """State each integral's rule, so that all derived forms inherit it.

    Integrals over the same region get the same rule, unless the user's measures differ: the
    halves of a skew operator cancel only under one rule.
    """
    degrees: dict[Any, int] = defaultdict(int)
    alike: dict[Any, list[Any]] = defaultdict(list)
    for integral in form.integrals():
        region = integral.ufl_domain(), integral.integral_type(), integral.subdomain_id()
        metadata = dict(integral.metadata())
        if metadata.get("quadrature_degree", -1) < 0:
            metadata.pop("quadrature_degree", None)
            degrees[region] = max(degrees[region], _estimated_degree(integral))
        alike[region, canonicalize_metadata(metadata)].append(
            integral.reconstruct(metadata=metadata)
        )
    fixed = []
    for (region, _), integrals in alike.items():
        metadata = {"quadrature_degree": degrees[region], **integrals[0].metadata()}
        rules = [_rule_of_elements(integral) for integral in integrals]
        shared = next(filter(None, rules), None) or _macro_rule(integrals, metadata)
        for integral, rule in zip(integrals, rules):
            fixed.append(integral.reconstruct(metadata=metadata | _as_metadata(rule or shared)))
    return ufl.Form(fixed)


def _as_metadata(rule: Rule | None) -> dict[str, Any]:
    if rule is None:
        return {}
    return {
        "quadrature_rule": "custom",
        "quadrature_points": rule[0],
        "quadrature_weights": rule[1],
    }


def _rule_of_elements(integral: Any) -> Rule | None:
    """FFCx takes the rule of a quadrature element, but only in the terms that still hold it."""
    rules = [e.custom_quadrature() for e in extract_elements(integral) if e.has_custom_quadrature]
    for rule in rules[1:]:
        if not all(a.shape == b.shape and np.allclose(a, b) for a, b in zip(rule, rules[0])):
            raise EBMError(
                "An integral holds quadrature elements with different rules. Give them all the "
                "same degree and scheme."
            )
    return rules[0] if rules else None


def _macro_rule(integrals: list[Any], metadata: dict[str, Any]) -> Rule | None:
    """FFCx splits the rule of a cell for macro elements, but only if they are test functions."""
    scheme = metadata.get("quadrature_rule", "default")
    if integrals[0].integral_type() != "cell" or scheme in ("custom", "vertex"):
        return None
    for element in (element for integral in integrals for element in extract_elements(integral)):
        if element.polyset_type != basix.PolysetType.standard:
            kind, degree = basix.quadrature.string_to_type(scheme), metadata["quadrature_degree"]
            points, weights = basix.make_quadrature(
                element.cell_type, degree, kind, element.polyset_type
            )
            return points, weights
    return None


def _estimated_degree(integral: Any) -> int:
    # The same steps as FFCx takes, so that the rule is the one it would pick for this integral.
    try:
        data = compute_form_data(
            ufl.Form([integral]),
            do_apply_function_pullbacks=True,
            do_apply_integral_scaling=True,
            do_apply_geometry_lowering=True,
            preserve_geometry_types=(ufl.classes.Jacobian,),
            do_append_everywhere_integrals=False,
        )
    except ValueError as error:
        if "must be restricted" not in str(error):
            raise
        raise EBMError(
            "An integral over dS holds a quantity that has two values on a facet. Choose one with "
            "('+') or ('-'), or use ufl.avg or ufl.jump."
        ) from error
    estimates = [
        np.max(part.metadata()["estimated_polynomial_degree"])
        for group in data.integral_data
        for part in group.integrals
    ]
    return int(max(estimates, default=0))
