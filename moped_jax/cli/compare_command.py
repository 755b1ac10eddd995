"""``moped-jax compare``."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax

import moped_jax as mj
from moped_jax.cli import catalogue_command
from moped_jax.cli.cobaya_inputs import FLAGS_OF_CALLS, is_yaml, load_cobaya_inputs
from moped_jax.cli.json_record import has_samples, write_record
from moped_jax.cli.loading import CommandInputs, check_output, load_inputs, refuse
from moped_jax.cli.saving import file_stems, save_chain, save_figure, save_for_getdist

if TYPE_CHECKING:
    from matplotlib.figure import Figure

METHODS: dict[str, Callable[[], mj.Integrator | str]] = {
    "auto": lambda: "auto",
    "linear": mj.Linear,
    "laplace": mj.Laplace,
    "importance": mj.Importance,
    "smc": mj.SMC,
    "nested": mj.Nested,
}
_MOST_PLOTTED = 8  # parameters in a corner plot, and weight vectors, that fit on a page


def run(options: Namespace) -> None:
    mj.set_memory_budget(options.memory)
    is_cobaya = is_yaml(options.models)
    refuse(options, () if is_cobaya else FLAGS_OF_CALLS, "without Cobaya inputs")
    if options.by is not None and not is_cobaya:
        return catalogue_command.run(options, _settings(options))
    refuse(options, ["output", "checkpoint"], "without --by")
    inputs = load_cobaya_inputs(options) if is_cobaya else load_inputs(options)
    for path in filter(None, (options.json, options.save)):
        check_output(path, options)
    if options.json and options.save and options.json.resolve() == options.save.resolve():
        raise ValueError(f"--json and --save both name {options.save}. Give each its own file.")
    for folder in filter(None, (options.chains, options.figures)):
        folder.mkdir(parents=True, exist_ok=True)
    print(*filter(None, [*inputs.notes, inputs.credit]), "", sep="\n", flush=True)

    result = _compare(inputs, options, inputs.saved or options.compression or "auto")
    _ = result.check  # once it has been read, it is printed too
    print(result, flush=True)
    if options.json:
        write_record(options.json, result, inputs, options)
    if options.save:
        result.save(options.save)
        print(f"Saved {options.save}")
    # A model with no parameters, or with no likelihood anywhere, has no posterior to save.
    stems = file_stems([name for name in result.names if has_samples(result, name)])
    if options.chains:
        for name, stem in stems.items():
            if inputs.ranges is None:
                check_output(path := options.chains / f"{stem}.csv", options)
                save_chain(result.posterior(name), path)
            else:
                own = inputs.models[name], inputs.ranges[name], options.chains / stem
                save_for_getdist(result.posterior(name), *own)
    if options.figures:
        for stem, figure in _figures(result, stems, inputs, options):
            save_figure(figure, stem, options)


def _compare(
    inputs: CommandInputs, options: Namespace, compression: mj.Compression | str
) -> mj.Comparison:
    given = inputs.models, inputs.data, inputs.noise
    return mj.compare(*given, compression=compression, **_settings(options))


def _settings(options: Namespace) -> dict[str, Any]:
    return {
        "key": jax.random.key(options.seed),
        "method": METHODS[options.method](),
        "tolerance": options.tolerance,
        "max_seconds": options.max_seconds,
    }


def _figures(
    result: mj.Comparison, stems: dict[str, str], inputs: CommandInputs, options: Namespace
) -> Iterator[tuple[str, "Figure"]]:
    results = {"full data" if result.checked else "compressed": result}
    if result.check is not None:
        yield "compression-check", mj.plots.compression_check(result.check)
        has_means = all(isinstance(model, mj.Model) for model in inputs.models.values())
        if has_means and inputs.ranges is None:  # for Cobaya, it would take as many calls again
            results["compressed"] = _compare(inputs, options, "moped")
    compression = results.get("compressed", result).compression
    if isinstance(compression, mj.Compression) and 0 < compression.size <= 2 * _MOST_PLOTTED:
        yield "weights", mj.plots.weights(compression)
    for name, stem in stems.items():
        overlaid = {k: r.posterior(name) for k, r in results.items() if has_samples(r, name)}
        first = list(result.posterior(name).columns()[0])[:_MOST_PLOTTED]
        yield f"posterior-{stem}", mj.plots.posteriors(overlaid, parameters=first)
