"""moped-jax beside its peers: ``python -m benchmarks.speed [section ...]``."""

import functools
import sys
import tempfile

import numpy as np
from matplotlib.figure import Figure

from benchmarks import plain
from benchmarks.harness import OUTPUT, in_new_process, markdown, report

PEERS = ("dynesty", "nautilus", "blackjax", "numpyro")
RIVALS = ("dynesty", "full"), ("nautilus", "full"), ("blackjax", "moped")
"""On Pantheon+: the two usual choices, and the quickest peer when it is given our summaries."""
PANTHEON = np.array([836.5642, 835.6433])
PEER_CAP = 220
"""Seconds that a peer gets on the large problem, after its set-up."""
TARGETS = []


def target(work, wanted, measured):
    TARGETS.append([work, wanted, measured])


def rms(values, truth):
    return np.sqrt(np.mean((np.asarray(values) - truth) ** 2))


def row(name, likelihood, result, error):
    seconds = [f"{result[kind]:.3g}" for kind in ("cold", "warm")]
    return [name, likelihood, f"{error:.4f}", *seconds, f"{result['memory']:.2f}"]


HEADER = ["code", "likelihood", "rms error of ln Z", "cold (s)", "warm (s)", "peak memory (GB)"]


@functools.cache
def peer(name, problem, likelihood):
    # Only those that compile run faster the second time. dynesty repeats to show its scatter.
    repeats = {"dynesty": 2 * (likelihood == "full"), "nautilus": 0}.get(name, 1)
    return in_new_process("peers.measure", name, problem, likelihood, repeats)


def single():
    """Pantheon+, flat and curved."""
    runs = {
        ("moped-jax", "auto"): in_new_process("ours.single", "pantheon", "auto", 15),
        ("moped-jax", "moped"): in_new_process("ours.single", "pantheon", "moped", 15),
        ("moped-jax", "full"): in_new_process("ours.single", "pantheon", "none", 1),
        ("moped-jax, printed", "auto"): in_new_process("ours.single", "pantheon", "auto", 9, True),
    }
    with tempfile.TemporaryDirectory() as cache:
        for _ in range(2):
            cached = in_new_process("ours.single", "pantheon", "auto", 15, cache=cache)
    runs["moped-jax, filled disk cache", "auto"] = cached
    runs |= {(p, kind): peer(p, "pantheon", kind) for p, kind in RIVALS}
    errors = {key: rms(np.array(run["values"])[..., 0], PANTHEON) for key, run in runs.items()}
    plot(runs, errors)

    ours, rival = runs["moped-jax", "auto"], runs["nautilus", "full"]
    cold = [rival["cold"] / run["cold"] for run in (ours, cached)]
    ratios = f"{cold[0]:.1f} ({cold[1]:.1f} with the disk cache)"
    against = runs["dynesty", "full"]["cold"] / ours["cold"]
    target("Pantheon+, cold, against dynesty", "3 times faster", f"{against:.1f}")
    target("Pantheon+, cold, against nautilus", "20 (40) times faster", ratios)
    target(
        "Pantheon+, warm, against nautilus",
        "300 times faster",
        f"{rival['warm'] / ours['warm']:,.0f}",
    )
    printed = runs["moped-jax, printed", "auto"]["warm"] / ours["warm"]
    target("`compare` and `print` over `compare`", "at most 2, for the best fits", f"{printed:.2f}")
    toy = [in_new_process("ours.single", "toy", kind, 31)["warm"] for kind in ("auto", "moped")]
    checking = f"{ours['warm'] / runs['moped-jax', 'moped']['warm']:.2f} and {toy[0] / toy[1]:.2f}"
    target("`auto` over `moped`, Pantheon+ and the toy", "at most 2", checking)
    seconds = in_new_process("ours.likelihoods")
    target(
        "Pantheon+ likelihood under vmap, compressed against full",
        "20 times faster",
        f"{seconds['full'] / seconds['compressed']:.0f}",
    )
    return markdown(HEADER, [row(*key, run, errors[key]) for key, run in runs.items()])


def plot(runs, errors):
    figure = Figure((7, 4.2), layout="constrained")
    axes = figure.subplots()
    names = ("moped-jax", *PEERS)
    for (name, kind), run in runs.items():
        if name in names:
            style = {
                "color": f"C{names.index(name)}",
                "marker": {"full": "s", "moped": "o", "auto": "*"}[kind],
            }
            axes.plot(
                [run["warm"], run["cold"]],
                [errors[name, kind]] * 2,
                markevery=[0],
                label=f"{name}, {kind}",
                ms=8,
                **style,
            )
    axes.set(xscale="log", yscale="log", ylabel="rms error of ln Z", title="Pantheon+, two models")
    axes.set_xlabel("seconds: from warm (marker) to cold")
    figure.legend(loc="outside right upper", frameon=False)
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / "error-against-time.png", dpi=110)


def batches():
    """50,000 realisations under two models."""
    rows = []
    for problem, wanted in (("pantheon", "1,000,000"), ("toy", "20,000")):
        truth = np.array(reference(problem))
        runs = {
            kind: in_new_process("ours.batch", problem, 50_000, kind) for kind in ("auto", "moped")
        }
        rows += [row(problem, kind, run, rms(run["values"], truth)) for kind, run in runs.items()]
        ours, dynesty = runs["auto"], peer("dynesty", problem, "full")["warm"]
        with_scale = 50_000 * dynesty / (ours["warm"] + ours["full_scale"])
        ratios = (
            f"{50_000 * dynesty / ours['warm']:,.0f} ({with_scale:,.0f} with `log_evidence` read)"
        )
        target(
            f"{problem}, 50,000 rows, each evidence against dynesty",
            f"{wanted} times faster",
            ratios,
        )
        target(
            f"{problem}, 50,000 rows, `auto` over `moped`",
            "at most 2",
            f"{ours['warm'] / runs['moped']['warm']:.2f}",
        )
        if problem == "pantheon":
            floor = 2 * in_new_process("ours.bare_bank", 50_000, 8)["warm"]
            target(
                "pantheon, 50,000 rows, over the bare product and log-sum-exp",
                "at most 1.5",
                f"{ours['warm'] / floor:.2f}",
            )
    return markdown(["problem", *HEADER[1:]], rows)


@functools.cache
def reference(problem):
    return in_new_process("ours.batch_reference", problem)["values"]


def samplers():
    """256 Pantheon+ mocks through the batched samplers."""
    dynesty = peer("dynesty", "pantheon", "full")
    values = np.array(dynesty["values"])
    # Eight runs measure an error only roughly, so dynesty gets the smaller of measured and stated.
    error = min(rms(values[..., 0], PANTHEON), rms(values[..., 1], 0))
    rows = []
    for method in ("SMC", "Nested"):
        run = in_new_process("ours.batch", "pantheon", 256, "auto", method)
        ours = rms(run["values"], np.array(reference("pantheon")))
        ratio = 256 * dynesty["warm"] / run["warm"]
        rows.append(row(f"`{method}()`", "auto", run, ours))
        measured = f"{ratio * (error / ours) ** 2:.0f} ({ratio:.0f} unscaled)"
        target(
            f"256 mocks by `{method}()`, against dynesty at equal error",
            "30 times faster",
            measured,
        )
    return markdown(HEADER, rows)


def large():
    """10,000 correlated points and 20 parameters."""
    truth = plain.Spectrum().reference()
    ours = in_new_process("ours.single", "spectrum", "auto", 5)
    runs = {p: in_new_process("peers.measure", p, "spectrum", "full", 0, PEER_CAP) for p in PEERS}
    rows = []
    for name, run in ({"moped-jax": ours} | runs).items():
        if run["values"]:
            error = rms(np.array(run["values"])[..., 0], truth)
            rows.append(row(name, "auto" if run is ours else "full", run, error))
        else:
            bounds = [f"over {run[kind]:.0f}" for kind in ("cold", "warm")]
            rows.append([name, "full", "no answer", *bounds, f"{run['memory']:.2f}"])
    ratios = []
    for kind in ("warm", "cold"):
        fastest = min(runs.values(), key=lambda run: run[kind])
        bound = "" if fastest["values"] else "over "
        ratios.append(f"{bound}{fastest[kind] / ours[kind]:.0f} {kind}")
    work = "10,000 points and 20 parameters, against the fastest peer"
    target(work, "50 times faster", ", ".join(ratios))
    return markdown(HEADER, rows)


def scaling():
    """Memory, and growth with size."""
    small, big = (in_new_process("ours.study", count) for count in (100_000, 1_000_000))
    measured = (
        f"{big['memory']:.2f} GB; {big['warm']:.0f} s, {big['warm'] / small['warm']:.1f} times"
    )
    target(
        "a study of 1,000,000 Pantheon+ mocks, and its time over 100,000",
        "2 GB; 10 times",
        measured,
    )
    small, big = (in_new_process("ours.low_rank", size) for size in (100_000, 1_000_000))
    measured = (
        f"{big['memory']:.2f} GB; {big['warm']:.1f} s, {big['warm'] / small['warm']:.1f} times"
    )
    target("low-rank noise at n = 1,000,000, and its time over 100,000", "2 GB; 10 times", measured)
    dense = in_new_process("ours.dense")
    target(
        "dense noise at n = 10,000, over one Cholesky",
        "at most 1.5",
        f"{dense['ours'] / dense['scipy']:.2f}",
    )
    demo = in_new_process("ours.demo")
    target(
        "the demo, with an empty cache",
        "60 s; 2 GB",
        f"{demo['total']:.0f} s; {demo['memory']:.2f} GB",
    )
    return ""


if __name__ == "__main__":
    sections = {f.__name__: f for f in (single, batches, samplers, large, scaling)}
    chosen = sys.argv[1:] or list(sections)
    if unknown := set(chosen) - set(sections):
        sys.exit(f"No section {unknown}; the sections are {list(sections)}.")
    tables = []
    for name in chosen:
        if table := sections[name]():
            tables.append(f"{sections[name].__doc__}\n\n{table}")
        # After each section, so that an interrupted run keeps what it has measured.
        report("speed", markdown(["work", "target", "measured"], TARGETS), *tables)
