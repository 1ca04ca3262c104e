"""`epra.metabolic`: reads a model, runs the requested analyses, and writes the reduced model."""

import os
from collections.abc import Callable, Iterable
from functools import partial
from itertools import compress
from typing import Any, Unpack

import numpy as np

from epra.applications.metabolic.context import AnalysisContext
from epra.applications.metabolic.queries import NetworkAnalyzer
from epra.applications.metabolic.report import describe_growth
from epra.applications.metabolic.result import MetabolicResult, check_output_path, write_output
from epra.applications.metabolic.roles import find_roles, select_ids
from epra.arrays import use_ieee_arithmetic
from epra.errors import InputError
from epra.interrupts import call_with_interrupt_limit, interruptible
from epra.io.metabolic import read_network
from epra.io.metabolic.cobra_model import read_cobra_model
from epra.messages import format_inline_list, format_option
from epra.resources import guard_imports
from epra.result import Callback, Status
from epra.settings import Options, Settings
from epra.storage import PathLike
from epra.validation import use_exact_mode


@interruptible(exact=False)
@guard_imports()
@use_ieee_arithmetic()
def metabolic(
    model: object,
    *,
    open_exchanges: bool = False,
    exclude: Iterable[str] = (),
    massless: Iterable[str] = (),
    ignore_constraints: bool = False,
    directions: bool = True,
    conservation: bool = True,
    feasibility: bool = True,
    unbalanced: bool = False,
    why: bool | Iterable[str] | None = None,
    loops: bool = False,
    producible: bool = False,
    output: PathLike | None = None,
    callback: Callback | None = None,
    **settings: Unpack[Options],
) -> MetabolicResult:
    """Find blocked reactions, unconserved metabolites and other faults of a metabolic model.

    Parameters
    ----------
    model : cobra.Model, str or path-like
        The model, which is not modified, or the path of an SBML, COBRA JSON, YAML or .mat file.
    open_exchanges : bool
        Remove the bounds of every exchange reaction.
    exclude, massless : iterable of str
        Ids or patterns of further reactions that need not conserve mass, and of metabolites without
        mass, such as photons.
    ignore_constraints : bool
        Drop unsupported constraints, such as quadratic ones, with a note.
    directions, conservation, feasibility : bool
        Find the directions of the reversible reactions, the unconserved metabolites, and whether
        a flux satisfies all bounds. The other analyses use only the signs of the bounds.
    unbalanced : bool
        Find the reactions whose elements do not balance, and a few reactions without which every
        metabolite is conserved.
    why : bool or iterable of str, optional
        The reactions to explain. True, or an empty list, requests the root causes of all.
    loops : bool
        Find the internal loops and the energy-generating cycles.
    producible : bool
        Find the metabolites that cannot be produced, and those that cannot be consumed.
    output : str or path-like, optional
        Write the model without its blocked reactions (.xml, .json), or a table (.csv).
    callback, **settings
        As for `epra.solve`, except `checkpoint`. One `time_limit` covers all solves.

    Returns
    -------
    MetabolicResult

    Raises
    ------
    InputError
        If the model, an id or an option is invalid.
    """
    context = AnalysisContext(Settings.from_options(settings), callback)
    monitor, exact_mode = context.monitor, context.settings.exact
    path = model if isinstance(model, str | os.PathLike) else None
    if output is not None:
        check_output_path(output, path)
    with monitor.phase("reading"), use_exact_mode(exact_mode) as rounding_notes:
        if path is None:
            network = read_cobra_model(model)
        else:
            network = call_with_interrupt_limit(0, read_network, path)
    if (unsupported := network.extras.unsupported_constraints) and not ignore_constraints:
        raise InputError(
            f"{'the model' if path is None else os.fspath(path)} has unsupported constraints "
            f"({format_inline_list(unsupported)}), which may block reactions: give "
            f"{format_option('ignore_constraints', True)} to analyse it without them"
        )
    roles = find_roles(network, exclude)
    metabolites = [metabolite.id for metabolite in network.metabolites]
    is_massless = np.zeros(len(metabolites), bool)
    is_massless[select_ids(massless, metabolites, "metabolite", "massless")] = True
    why_ids = () if why is None or isinstance(why, bool) else why
    explained = select_ids(why_ids, [item.id for item in network.reactions], "reaction", "why")

    analyzer = NetworkAnalyzer(network, roles, roles.exchanges & bool(open_exchanges), context)
    analyze_conservation = partial(analyzer.analyze_conservation, is_massless, unbalanced)
    phases: list[tuple[str, bool, Callable[[], None]]] = [
        ("blocked reactions", True, analyzer.analyze_blocked),
        ("feasibility", feasibility, analyzer.analyze_feasibility),
        ("growth", True, analyzer.analyze_growth),
        ("directions", directions, analyzer.analyze_directions),
        ("loops", loops, analyzer.analyze_loops),
        ("production", producible, analyzer.analyze_production),
        ("conservation", conservation or unbalanced, analyze_conservation),
        (
            "causes",
            why is not None and why is not False,
            lambda: analyzer.analyze_causes(explained),
        ),
    ]
    with context.activate():
        for name, is_requested, analyze in phases:
            if is_requested:
                with monitor.phase(name):
                    analyze()

    notes = [*network.extras.notes, *rounding_notes, *roles.notes, *analyzer.notes]
    status, message = _summarize_outcomes(context, analyzer.fields)
    result = MetabolicResult(
        status=status,
        message=message,
        statuses={analysis: outcome[0] for analysis, outcome in context.outcomes.items()},
        exact=exact_mode is not None and status == Status.SOLVED,
        notes=notes + context.stats.notes + (roles.exchange_notes if open_exchanges else []),
        massless=list(compress(metabolites, is_massless)),
        solves=context.solve_count,
        seconds=context.stats.seconds,
        stats=context.stats,
        **analyzer.fields,
    )
    if output is not None:
        result.notes.extend(write_output(output, network, result))
    return result


def _summarize_outcomes(context: AnalysisContext, fields: dict[str, Any]) -> tuple[Status, str]:
    """Return the overall status and message."""
    conflict, termination = fields.get("conflict"), context.monitor.termination_status
    status, sentences = Status.SOLVED, [conflict.sentence] if conflict else []
    sentences += describe_growth(
        fields.get("can_grow"), fields["growth_reactions"], fields.get("blocked_objective", [])
    )
    if unproved := [analysis for analysis in context.outcomes if not context.is_proved(analysis)]:
        status, reason = context.outcomes[unproved[0]]
        sentences += [f"The answer is a guess for {', '.join(unproved)}.", reason]
    elif (mode := context.settings.exact) and not termination:
        sentences.append(f"Every result is exact, with the numbers read as {mode}.")
    return termination or status, " ".join(sentences) or "every result passed its check"
