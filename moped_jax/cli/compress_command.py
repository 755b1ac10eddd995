"""``moped-jax compress``."""

import warnings
from argparse import Namespace
from typing import Any

import jax

import moped_jax as mj
from moped_jax.base.display import as_summaries, one_line
from moped_jax.cli.loading import CommandInputs, check_output, load_inputs
from moped_jax.comparison.fiducials import with_fitted_fiducials
from moped_jax.core.problem import as_problem


def run(options: Namespace) -> None:
    inputs = load_inputs(options)
    if inputs.saved:
        raise ValueError(f"{options.data[0]} is compressed already. Give the data table.")
    if not all(isinstance(model, mj.Model) for model in inputs.models.values()):
        raise ValueError("A saved compression needs means, but there is a LikelihoodModel.")
    check_output(options.output, options)
    print(*inputs.notes, sep="\n", flush=True)

    key = jax.random.key(options.seed)
    problem = as_problem(inputs.models, inputs.data, inputs.noise)
    models = with_fitted_fiducials(problem, key).given
    assert inputs.noise is not None
    compression = mj.moped(models, inputs.noise).with_data(inputs.data)
    labels = one_line(", ".join(compression.labels))
    print(f"{as_summaries(compression.size)}: {labels}.", flush=True)

    # Whoever gets the file cannot check it, so what this check finds goes with it.
    warning = "" if options.no_check else _check_and_tell(compression, inputs, key)
    text = {k: v for k, v in {"credit": inputs.credit, "warning": warning}.items() if v}
    columns = inputs.columns_used
    if clash := text.keys() & columns.keys():
        raise ValueError(f"A saved compression cannot carry a column named {clash.pop()!r}.")
    compression.save(options.output, metadata={**columns, **text})
    size = options.output.stat().st_size / 1000
    print(f"Saved {options.output} ({size:,.0f} kB), with the columns {list(columns)}")


def _check_and_tell(compression: mj.Compression, inputs: CommandInputs, key: Any) -> str:
    """Print how far the summaries are from the full data, and return any reason to doubt them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mj.ReliabilityWarning)
        check = mj.check_compression(compression, inputs.models, inputs.data, inputs.noise, key=key)
    doubts = [str(w.message) for w in caught if w.category is mj.ReliabilityWarning]
    if not check.passed or check.better_fit_exists:
        doubts.append(
            f"This compression failed its check against the full data. {check} Move the fiducials "
            "nearer the best fit, or compare on the table itself."
        )
    warning = " ".join(doubts)
    print(f"WARNING: {warning}" if warning else f"Check: {check}")
    return warning
