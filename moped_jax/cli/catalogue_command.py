"""``moped-jax compare --by``: a long table of many objects in, and a line for each out."""

from argparse import Namespace
from typing import Any

import moped_jax as mj
from moped_jax.cli.data_sets import NOISE_FLAGS
from moped_jax.cli.loading import check_output, column_values, read_columns, refuse
from moped_jax.cli.models_file import ModelsFile
from moped_jax.cli.saving import save_frame


def run(options: Namespace, settings: dict[str, Any]) -> None:
    """``settings`` are the keywords of ``compare``."""
    if None not in options.sets:
        raise ValueError("--by takes one table, with a line for each point of every object.")
    flags, file = options.sets[None], ModelsFile(options.models)
    refuse(flags, [name for name in NOISE_FLAGS if name != "error_column"], "with --by")
    refuse(options, ["json", "chains", "figures"], "with --by")
    if options.output is None:
        raise ValueError("Say where to write the line for each object, with --output FILE.")
    for path in filter(None, (options.output, options.save)):
        check_output(path, options)
    whole = read_columns(None, flags)
    rows = file.rows({None: whole})[None]
    table = whole.select(rows)
    catalogue = mj.Catalogue.from_table(
        table.as_dict(),
        by=[table.spelling_of(name.strip()) for name in options.by.split(",")],
        data=column_values(whole, flags.column, rows),
        sigma=flags.error_column and table.spelling_of(flags.error_column),
    )
    print(f"Using {len(rows):,} of the {len(whole):,} rows of {flags.data}.", catalogue, sep="\n")
    print(*filter(None, [file.credit]), "", sep="\n", flush=True)
    models, compression = file.models({None: table}), options.compression or "auto"
    result = mj.compare(
        models, catalogue, compression=compression, checkpoint=options.checkpoint, **settings
    )
    print(result, flush=True)
    save_frame(result.to_pandas().reset_index(allow_duplicates=True), options.output)
    if options.save:
        result.save(options.save)
        print(f"Saved {options.save}")
