"""The tables, in Markdown. Each mean comes with its standard error."""

from functools import partial

import numpy as np

from epra.instances import wendel

from . import plan, published, runs


def sample_basic_procedure(sampler, number, shape, scheme, max_steps, reading=None):
    kind, epsilon, is_limited, tested = plan.BASIC[number]
    limit = plan.MAX_ITERATIONS if is_limited else max_steps
    options = {"scheme": scheme, "epsilon": epsilon, "limit": limit, "reading": reading or tested}
    return sampler.sample(runs.run_basic_procedure, kind, shape, **options)


def tabulate_basic_procedures(number, sampler, max_steps):
    is_limited = plan.BASIC[number][2]
    rows = []
    for shape in sampler.filter_shapes(published.BASIC[number]):
        published_results = zip(published.SCHEMES, published.BASIC[number][shape], strict=True)
        for scheme, (steps, fraction) in published_results:
            records = sample_basic_procedure(sampler, number, shape, scheme, max_steps)
            bound = "" if is_limited or all(extract_column(records, "ended")) else "≥ "
            cells = [bound + format_mean(extract_column(records, "steps")), format_number(steps)]
            cells += [
                format_termination_rate(records),
                f"{fraction:.2f}",
                format_cpu_seconds(records),
            ]
            rows.append([format_shape(shape), scheme, len(records), *cells])
    header = ["Size", "Scheme", "Instances", "Iterations", "Paper", "Terminated", "Paper", "CPU s"]
    return format_table(header, rows)


def tabulate_interpretations(sampler, max_steps):
    rows = []
    for number, shape, scheme in plan.INTERPRETATIONS:
        if not sampler.filter_shapes([shape]):
            continue
        row = [number, format_shape(shape), scheme]
        for reading in ("printed", None):
            records = sample_basic_procedure(sampler, number, shape, scheme, max_steps, reading)
            row += [
                len(records),
                format_mean(extract_column(records, "steps")),
                format_termination_rate(records),
            ]
        steps, fraction = published.BASIC[number][shape][published.SCHEMES.index(scheme)]
        rows.append([*row, format_number(steps), f"{fraction:.2f}"])
    header = ["Table", "Size", "Scheme", "Instances", "Iterations as printed", "Terminated"]
    return format_table(
        [*header, "Instances", "Iterations as coded", "Terminated", "Paper", "Terminated"], rows
    )


def sample_full_algorithm(sampler, kind, shape):
    """Return the records for tables 7 to 9."""
    return sampler.sample(runs.run_whole_algorithm, kind, shape, **plan.PAPER)


def tabulate_full_algorithm(kind, sampler, max_steps):
    extra = {"controlled": [], "partition": ["Paper"], "naive": ["Feasible", "Wendel", "Paper"]}
    header = ["Size", "Instances", "Rescalings", "Paper", "Iterations", "Paper", "CPU s", "Correct"]
    rows = []
    for shape in sampler.filter_shapes(plan.FULL_ALGORITHM[kind]):
        records = sample_full_algorithm(sampler, kind, shape)
        rescalings, steps, *fraction = plan.FULL_ALGORITHM[kind][shape]
        row = [
            format_shape(shape),
            len(records),
            format_mean(extract_column(records, "rescalings")),
            f"{rescalings:g}",
        ]
        row += [
            format_mean(extract_column(records, "steps")),
            format_number(steps),
            format_cpu_seconds(records),
            format_correct_count(records),
        ]
        if kind == "naive":
            probability = wendel(*shape)
            error = np.sqrt(probability * (1 - probability) / len(records))
            row += [
                f"{np.mean(extract_column(records, 'feasible')):.3f}",
                f"{probability:.3f} ± {error:.3f}",
            ]
        rows.append(row + [f"{item:.1%}" if kind == "partition" else item for item in fraction])
    return format_table(header + extra[kind], rows)


def tabulate_rescalings(sampler, max_steps):
    rows = []
    for kind, shape in list_cases(sampler, plan.SINGLE):
        for rescaling in ("multi", "single"):
            options = {"rescaling": rescaling, "max_rounds": plan.MAX_SINGLE_RESCALINGS + 1}
            records = sampler.sample(runs.run_whole_algorithm, kind, shape, **plan.PAPER, **options)
            counts = [
                format_mean(extract_column(records, name)) for name in ("rescalings", "steps")
            ]
            rows.append(
                [
                    f"{kind} {format_shape(shape)}",
                    rescaling,
                    format_correct_count(records),
                    *counts,
                    format_cpu_seconds(records),
                ]
            )
    return format_table(
        ["Instances", "Rescaling", "Solved", "Rescalings", "Iterations", "CPU s"], rows
    )


def tabulate_highs(sampler, max_steps):
    rows = []
    for kind, shape in list_cases(sampler, plan.HIGHS):
        highs_records = sampler.sample(runs.run_highs, kind, shape)
        epra_records = sample_full_algorithm(sampler, kind, shape)[: len(highs_records)]
        highs_records = highs_records[: len(epra_records)]
        agreement_count = np.equal(
            extract_column(epra_records, "feasible"), extract_column(highs_records, "feasible")
        ).sum()
        times = [extract_column(records, "seconds") for records in (epra_records, highs_records)]
        ratio = format_number(np.mean(times[1]) / np.mean(times[0]))
        rows.append(
            [
                f"{kind} {format_shape(shape)}",
                *map(format_mean, times),
                ratio,
                f"{agreement_count} of {len(epra_records)}",
            ]
        )
    return format_table(
        ["Instances", "epra, CPU s", "HiGHS, CPU s", "HiGHS / epra", "Same answer"], rows
    )


def tabulate_variants(sampler, max_steps):
    rows = []
    for kind, shape in list_cases(sampler, plan.VARIANT_SHAPES):
        for name, options in plan.VARIANTS.items():
            records = sampler.sample(runs.run_whole_algorithm, kind, shape, **options)
            names = ("rescalings", "steps", "projections", "krylov_steps")
            counts = [format_mean(extract_column(records, item)) for item in names]
            rows.append(
                [
                    f"{kind} {format_shape(shape)}",
                    name,
                    format_correct_count(records),
                    *counts,
                    format_cpu_seconds(records),
                ]
            )
    count_titles = ["Rescalings", "Iterations", "Projections", "Krylov iterations"]
    return format_table(["Instances", "Method", "Correct", *count_titles, "CPU s"], rows)


TABLES = {
    "readings": tabulate_interpretations,
    **{str(number): partial(tabulate_basic_procedures, number) for number in plan.BASIC},
    **{
        str(k): partial(tabulate_full_algorithm, kind)
        for k, kind in enumerate(plan.FULL_ALGORITHM, start=7)
    },
    "single": tabulate_rescalings,
    "highs": tabulate_highs,
    "variants": tabulate_variants,
}


def list_cases(sampler, shapes):
    return [(kind, shape) for kind in shapes for shape in sampler.filter_shapes(shapes[kind])]


def extract_column(records, name):
    return [record[name] for record in records]


def format_cpu_seconds(records):
    return format_number(np.mean(extract_column(records, "seconds")))


def format_termination_rate(records):
    return f"{np.mean(extract_column(records, 'ended')):.2f}"


def format_correct_count(records):
    return f"{sum(extract_column(records, 'right'))} of {len(records)}"


def format_shape(shape):
    return "×".join(map(str, shape)) if len(shape) == 2 else f"n = {shape[0]}"


def format_number(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def format_mean(values):
    if len(values) == 1:
        return format_number(values[0])
    error = np.std(values, ddof=1) / np.sqrt(len(values))
    return f"{format_number(np.mean(values))} ± {format_number(float(f'{error:.2g}'))}"


def format_table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
