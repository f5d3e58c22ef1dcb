"""A run's measurements as a Markdown page and a chart, beside pytest-benchmark's JSON."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from benchmarks.targets import Outcome, Results, outcomes

_NOTES = """\
Times are medians. "Peak" is a whole process's resident memory, "added" is its rise during one
call, and "GPU" is the most in the library's pool. A difference is from the first contender,
relative to its largest value. plink2 computes a PCA of dosages, a smaller problem than MCA: one
column for each variant instead of three, and no sparsity. Its difference is 1 minus the median
canonical correlation of its components with ours."""
_VERDICTS = {True: "met", False: "MISSED", None: "not run"}
_MEMORY = {"peak_bytes": "peak", "added_bytes": "added", "device_bytes": "GPU"}


def write(run: dict[str, Any], folder: Path, judged: bool) -> str:
    """Write report.md and the chart, add the targets to `run`, and give a text for the terminal."""
    results: Results = {
        (b["group"], b["extra_info"]["contender"]): {"seconds": b["stats"]["median"]}
        | {"rounds": b["stats"]["rounds"], **b["extra_info"]}
        for b in run["benchmarks"]
    }
    works = list(dict.fromkeys(work for work, _ in results))
    results = dict(sorted(results.items(), key=lambda item: works.index(item[0][0])))
    tables = [_measurements(results)]
    if judged:
        found = list(outcomes(results))
        run["targets"] = [outcome._asdict() | {"met": outcome.met} for outcome in found]
        tables.append(_targets(found))
    page = ["# Benchmarks", _machine(run["machine_info"]), *tables, _NOTES, "![Times](chart.svg)"]
    (folder / "report.md").write_text("\n\n".join(page) + "\n", encoding="utf-8")
    _draw(results, folder)
    return "\n\n".join([*tables, _NOTES, f"The report, chart and JSON are in {folder}"])


def _machine(machine: dict[str, Any]) -> str:
    cpu, ours = machine["cpu"], machine["smca"]
    gpus = [f"{name}: {gpu}" for name, gpu in ours["devices"].items() if gpu != "CPU"]
    return (
        f"- {cpu.get('brand_raw', machine['machine'])}, {ours['threads']} threads, kernels on "
        f"{ours['kernel_vector_bits']}-bit vectors, {ours['memory_bytes'] / 1e9:.0f} GB\n"
        f"- {'; '.join(gpus) or 'No GPU'}\n"
        f"- {', '.join(f'{name} {version}' for name, version in ours['versions'].items())}"
    )


def _measurements(results: Results) -> str:
    def row(work: str, contender: str, result: dict[str, Any]) -> list[str]:
        memory = (f"{result[k] / 1e6:,.0f} MB {to}" for k, to in _MEMORY.items() if result.get(k))
        notes = []
        if "shape" in result:
            notes.append("{:,} x {:,}".format(*result["shape"]))
        if "eigenvalue_sum" in result:
            notes.append(f"Σλ = {result['eigenvalue_sum']:.6g}")
        if "released_seconds" in result:
            released = (
                result["released_seconds"],
                result["released_bytes"] / 1e6,
                result["sum_over_release"],
            )
            notes.append("the release: {:.3g} s, {:,.0f} MB; Σλ is {:.4f} of its".format(*released))
        if "kinship_seconds" in result:
            notes.append(f"kinship {result['kinship_seconds']:.3g} s")
        if "accuracies" in result:
            notes.append("{:.3f} right with 50, {:.3f} with 200".format(*result["accuracies"]))
        if "bytes_sent" in result:
            notes.append(
                f"{result['full_passes']} passes, {result['bytes_sent'] / 1e6:,.0f} MB sent"
            )
        if "difference" in result:
            verb = "differs" if result["agrees"] else "DISAGREES"
            notes.append(f"{verb} by {result['difference']:.0e}")
        time = f"{_duration(result['seconds'])} ({result['rounds']})"
        return [work, contender, time, ", ".join(memory), ", ".join(notes)]

    header = ["work", "contender", "time (rounds)", "memory", "answer"]
    return _markdown(header, (row(*key, result) for key, result in results.items()))


def _targets(found: list[Outcome]) -> str:
    def row(outcome: Outcome) -> list[str]:
        measured = "" if outcome.measured is None else f"{outcome.measured:.3g}"
        bound = f"{'≥' if outcome.at_least else '≤'} {outcome.bound:g}"
        return [outcome.target, measured, bound, _VERDICTS[outcome.met]]

    return _markdown(["ratio", "measured", "target", "verdict"], map(row, found))


def _markdown(header: list[str], rows: Iterable[list[str]]) -> str:
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def _duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def _draw(results: Results, folder: Path) -> None:
    import altair as alt  # the gate, which draws nothing, runs without it

    points = [
        {"work": work, "contender": name, "seconds": r["seconds"], "label": _duration(r["seconds"])}
        for (work, name), r in results.items()
    ]
    base = alt.Chart(alt.Data(values=points), width=420, height=alt.Step(15)).encode(
        alt.X("seconds:Q", title="seconds (less is better)").scale(type="log").axis(tickCount=6),
        alt.Y("contender:N", sort=None, title=None),
    )
    marks = base.mark_circle(size=70, opacity=1) + base.mark_text(align="left", dx=8).encode(
        text="label:N"
    )
    header = alt.Header(labelAngle=0, labelAlign="left", labelFontSize=11, labelFontWeight="bold")
    order = list(dict.fromkeys(work for work, _ in results))
    chart = marks.facet(row=alt.Row("work:N", sort=order, title=None, header=header), spacing=8)
    for suffix in "svg", "png":
        chart.resolve_scale(y="independent").save(folder / f"chart.{suffix}")
