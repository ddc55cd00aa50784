"""The C source of the vector loops over a form's cell integrals."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import ufl
from ffcx.analysis import analyze_ufl_objects
from ffcx.codegeneration.backend import FFCXBackend
from ffcx.codegeneration.common import integral_data
from ffcx.codegeneration.integral_generator import IntegralGenerator
from ffcx.ir.representation import compute_ir

from ebm_dolfinx.forms.kernel_loop import INTERFACE
from ebm_dolfinx.forms.lanes.formatter import LaneFormatter

#: The most vectors that a loop may keep on the stack: 2 MB, a quarter of the usual limit.
_LARGEST_STACK = 2**15

#: The nodes in a cell and the values at a node, for the geometry, the target and each coefficient.
Shapes = Sequence[tuple[int, int]]

_LOOP = """
static void integral_{index}(int points, int cell_count, const field *fields,
                       const double *constants, int constant_size)
{{
total sum = {{0}};
for (int64_t batch = 0; batch * LANES < cell_count; ++batch) {{
vector coordinate_dofs[3 * {corners}];
gather(coordinate_dofs, fields, batch, 0, {corners}, 3, {dimension});
{shared}
for (int q = 0; q < points; ++q) {{
const double *c = constants + q * constant_size;
vector w[{inputs} + 1], A[{outputs}];
#pragma GCC unroll 32
for (int i = 0; i < {outputs}; ++i)
  A[i] = spread(0);
{gathers}
{each}
clear_idle(A, {outputs}, cell_count - batch * LANES);
{store}
}}
}}
{finish}
}}
"""

_ENTRY = """
void assemble_lanes(int integral, int points, int cell_count, const field *fields,
                    const double *constants, int constant_size)
{{
  void (*const loops[])(int, int, const field *, const double *, int) = {{{names}}};
  loops[integral](points, cell_count, fields, constants, constant_size);
}}
"""


def loop_source(form: ufl.Form, options: dict[str, Any], shapes: Shapes) -> str:
    """`assemble_lanes`, which numbers the integrals as FFCx's module for this form does."""
    analysis = analyze_ufl_objects([form], options["scalar_type"])
    representation = compute_ir(analysis, {}, "lanes", options, False)
    numbers = {ir.expression.name: i for i, ir in enumerate(representation.integrals)}
    order = integral_data(representation.forms[0]).names
    return "".join(
        [
            "#include <stdint.h>\n",
            INTERFACE,
            Path(__file__).with_name("lanes.h").read_text(),
            *(_loop(i, ir, form, options, shapes) for i, ir in enumerate(representation.integrals)),
            _ENTRY.format(names=", ".join(f"integral_{numbers[name]}" for name in order)),
        ]
    )


def _loop(index: int, ir: Any, form: ufl.Form, options: dict[str, Any], shapes: Shapes) -> str:
    (cell,) = {cell for cell, _ in ir.expression.integrand}
    formatter = LaneFormatter(IntegralGenerator(ir, FFCXBackend(ir, options)).generate(cell))
    shared, each = formatter.parts()
    (corners, _), (rows, row_width), *coefficients = shapes
    gathers, inputs = [], 0
    for i, (nodes, width) in enumerate(coefficients):
        if ir.enabled_coefficients[i]:
            gathers.append(
                f"gather(w + {inputs}, fields + {i + 2}, batch, q, {nodes}, {width}, {width});"
            )
        inputs += nodes * width
    if formatter.stack + inputs + rows * row_width > _LARGEST_STACK:
        raise NotImplementedError("an element too large for the stack")
    store, finish = f"scatter(A, fields + 1, batch, q, {rows}, {row_width});", ""
    if not form.arguments():
        store, finish = "accumulate(&sum, A[0]);", "add_total(fields[1].values, sum);"
    return _LOOP.format(
        index=index,
        corners=corners,
        dimension=form.integrals()[0].ufl_domain().geometric_dimension,
        shared=shared,
        inputs=inputs,
        outputs=rows * row_width,
        gathers="\n".join(gathers),
        each=each,
        store=store,
        finish=finish,
    )
