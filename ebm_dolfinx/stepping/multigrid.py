"""Algebraic multigrid for the matrices of spatial size."""

from ebm_dolfinx.stepping.factorization import Method
from ebm_dolfinx.system.layout import Layout


def multigrid_methods(layout: Layout, copies: int, prefix: str) -> list[Method]:
    return [Method({"ksp_type": "preonly", "pc_type": "gamg"}, None)]
