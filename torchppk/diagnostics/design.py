"""Doubts about the domain: its quadrature, and how well the data cover it."""

from __future__ import annotations

from collections.abc import Iterator

from ..estimation.solution import Solution

__all__ = ["CHECKS"]

_COARSE = 0.5  # a shift between quadrature rules, in standard errors


def coarse_quadrature(solution: Solution) -> Iterator[str]:
    problem = solution.problem
    nodes = len(problem.quadrature.nodes)
    if solution.shift > _COARSE:
        yield (
            f"The quadrature of {nodes} nodes is too coarse: on other nodes the estimate moves by "
            f"{solution.shift:.1f} standard errors. Give a Quadrature with more nodes, unless these "
            "are the only settings that matter."
        )
    elif nodes * len(problem.data.scale) < problem.space.size:
        yield (
            f"The quadrature is too coarse: {nodes} node(s) cannot fix {problem.space.size} parameters. "
            "Widen the domain, or give more nodes."
        )


def domain_far_from_data(solution: Solution) -> Iterator[str]:
    data, rule = solution.problem.data, solution.problem.quadrature
    low, high = data.settings.aminmax(dim=0)
    far = (rule.nodes - (low + high) / 2).abs() > 1.5 * (high - low) + 1e-9 * high.abs()
    for name, share in zip(data.controls, (rule.weights @ far.to(low)).tolist(), strict=True):
        if share > 0.25:
            yield (
                f"{share:.0%} of the domain lies far from every measured {name}, so the estimate rests on a guess "
                "of the discrepancy there. Narrow the domain, or measure there."
            )


CHECKS = (coarse_quadrature, domain_far_from_data)
