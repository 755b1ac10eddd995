"""The commands, their flags and their help."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

import moped_jax as mj
from moped_jax.cli import compare_command, compress_command, demo_command
from moped_jax.cli.cobaya_inputs import is_yaml
from moped_jax.cli.data_sets import NOISE_FLAGS, TABLE_FLAGS, as_flag, data_sets

_MODELS_FILE = """\
The models file is Python. Its table has the columns as NumPy arrays, after any cut:

    import numpyro.distributions as dist
    import moped_jax as mj

    def keep(table):  # optional: cuts the rows of the table and of the covariance
        return table["x"] > 0

    def models(table):
        x, wide = table["x"], dist.Normal(0, 10)
        return {
            "level": mj.Model(lambda p: p["a"] + 0 * x, {"a": wide}),
            "line": mj.Model(lambda p: p["a"] + p["b"] * x, {"a": wide, "b": wide}),
        }

For several data sets, give each table as NAME=FILE, and write NAME= before the
value of any flag that is for that one alone. The two functions then take a dict
of tables, and keep and each mean return a dict with the same names.

"""


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    options = _parser().parse_args(arguments)
    if options.run is compare_command.run and is_yaml(options.models):
        options.sets = {}
    elif "data" in options:
        try:
            options.sets = data_sets(options)
        except argparse.ArgumentTypeError as error:
            options.command.error(str(error))
    return options


def _parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        "moped-jax",
        description="Bayesian model comparison on extremely compressed data.",
        epilog="Start with `moped-jax demo`. Each command has its own --help.",
    )
    top.add_argument("--version", action="version", version=f"moped-jax {mj.__version__}")
    commands = top.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, run, add_flags, summary, example in (
        (
            "demo",
            demo_command.run,
            _demo,
            "run the paper's two studies and save its five figures",
            None,
        ),
        (
            "compare",
            compare_command.run,
            _compare_options,
            "find the evidences and Bayes factors of your models",
            "models.py data.csv --column y --error-column sigma --json result.json"
            "\n\nOr compare two or more Cobaya inputs, with no Python:\n\n"
            "    moped-jax compare lcdm.yaml w0wa.yaml --chains chains --call-cache calls",
        ),
        (
            "compress",
            compress_command.run,
            _compress_options,
            "save a small file that stands for the data and their covariance",
            "models.py data.csv --column y --covariance cov.txt --output small.npz",
        ),
    ):
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=example and f"{_MODELS_FILE}Example:\n\n    moped-jax {name} {example}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        command.set_defaults(run=run, command=command)
        add_flags(command)
        add = command.add_argument
        add("--seed", type=_whole(0), default=0, metavar="N", help="random seed (default: 0)")
        add("--no-cache", action="store_true", help="neither keep nor reuse compiled programs")
        add("--traceback", action="store_true", help="show Python's traceback on an error")
    return top


def _demo(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--data-dir", type=Path, metavar="DIR", help="folder with the Pantheon+ release")
    add("--download", action="store_true", help="fetch the release (34 MB) if it is missing")
    add(
        "--realisations",
        type=_whole(2),
        default=50_000,
        metavar="N",
        help="noise realisations of the toy problem (default: 50000)",
    )
    _figure_options(command.add_argument, Path("moped-jax-demo"))


def _compare_options(command: argparse.ArgumentParser) -> None:
    _inputs(command, "data tables, or a saved compression in place of tables and noise")
    add = command.add_argument_group("the method").add_argument
    add(
        "--compression",
        choices=("auto", "moped", "score", "none"),
        help="auto (default) is checked against the full data; moped and score are not",
    )
    add(
        "--method",
        choices=compare_command.METHODS,
        default="auto",
        help="integrator (default: auto)",
    )
    add("--tolerance", type=float, metavar="X", help="error wanted in ln Z (default: about 0.02)")
    add("--max-seconds", type=float, metavar="S", help="stop then, and flag what falls short")
    add("--memory", type=float, metavar="GB", help="budget for the evaluations of a model")
    add = command.add_argument_group("what to save").add_argument
    add("--json", type=Path, metavar="FILE", help="the results, for other programs")
    add("--save", type=Path, metavar="FILE", help="the whole result, as an .npz file for mj.load")
    add("--chains", type=Path, metavar="DIR", help="weighted samples: CSV, or GetDist's for Cobaya")
    _figure_options(add, None)
    add = command.add_argument_group(
        "Cobaya inputs, as YAML files for MODELS and DATA"
    ).add_argument
    add("--workers", type=_whole(1), metavar="N", help="processes that call Cobaya at once")
    add("--call-cache", type=Path, metavar="DIR", help="keep each call, and resume from them")
    add("--max-calls", type=_whole(1), metavar="N", help="the most calls of each code")
    add = command.add_argument_group("a catalogue of many objects").add_argument
    add("--by", metavar="NAME", help="the column that names each line's object")
    add("-o", "--output", type=Path, metavar="FILE", help="a line for each object, as CSV")
    add(
        "--checkpoint", type=Path, metavar="DIR", help="keep finished objects, and resume from them"
    )


def _compress_options(command: argparse.ArgumentParser) -> None:
    _inputs(command, "data tables")
    add = command.add_argument
    add("-o", "--output", type=Path, required=True, metavar="FILE", help="the .npz file to write")
    add("--no-check", action="store_true", help="skip the check against the full data")


def _inputs(command: argparse.ArgumentParser, data: str) -> None:
    command.add_argument("models", type=Path, metavar="MODELS", help="Python file: see below")
    command.add_argument("data", nargs="+", metavar="DATA", help=data)
    for title, flags in (("the table", TABLE_FLAGS), ("the noise", NOISE_FLAGS)):
        add = command.add_argument_group(title).add_argument
        for option, flag in flags.items():
            add(as_flag(option), action="append", metavar=flag.metavar, help=flag.help)


def _figure_options(add: Callable[..., object], default: Path | None) -> None:
    where = "folder for the figures" + (f" (default: {default})" if default else "")
    add("--figures", type=Path, default=default, metavar="DIR", help=where)
    add("--format", choices=("png", "pdf", "svg"), default="png", help="of figures (default: png)")


def _whole(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) < 2**32):
            raise argparse.ArgumentTypeError(f"must be a whole number from {least} to 2^32 - 1")
        return int(text)

    return convert
