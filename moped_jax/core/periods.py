"""Find the models of a problem that search for a period among many cycles."""

from moped_jax.core.problem import Problem
from moped_jax.engine.comb import Comb
from moped_jax.engine.cycles import count_cycles, may_have_cycles
from moped_jax.engine.evaluator import HostEvaluator


def period_searches(problem: Problem) -> dict[str, Comb]:
    data = () if problem.has_means else (problem.data.first,)
    names = [name for name, model in problem.models.items() if may_have_cycles(model, *data)]
    if not names:
        return {}
    view = problem.full_view()
    observed = problem.data.row(0).observe(view)
    counts = {
        name: count_cycles(HostEvaluator(problem.target(name, view, observed))) for name in names
    }
    return {name: comb for name, comb in counts.items() if comb is not None}
