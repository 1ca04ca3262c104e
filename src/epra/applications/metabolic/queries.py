"""Runs each analysis of a metabolic model, and expresses its result in the model's ids."""

import re
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import scipy.sparse as sp

from epra.applications.metabolic.blocked import (
    DirectionSearch,
    decide_bounds_feasibility,
    find_active,
    find_blocked_by_bounds,
    find_forced,
    find_max_support_flux,
)
from epra.applications.metabolic.causes import find_causes, find_root_causes, reduce_cause
from epra.applications.metabolic.cone import BACKWARD, FORWARD, FluxCone, make_unit_columns
from epra.applications.metabolic.conservation import find_masses, find_unbalanced
from epra.applications.metabolic.context import AnalysisContext
from epra.applications.metabolic.energy_cycles import Carriers, find_energy_cycles
from epra.applications.metabolic.report import describe_cause, describe_iis, describe_unblocked
from epra.applications.metabolic.roles import Roles, check_elements
from epra.arrays import Mask
from epra.io.metabolic.network import Network

_GROWTH_NAME = re.compile(r"biomass|growth(?!.?(assoc|factor|hormone))|^(R_)?bio\d", re.IGNORECASE)


def select_growth_reactions(network: Network, roles: Roles) -> Mask:
    """Return the objective's biomass reactions, or if there are none, the model's."""
    reactions = network.reactions
    is_objective = np.array([bool(item.objective) for item in reactions])
    is_named = np.array([bool(_GROWTH_NAME.search(f"{r.id} {r.name}")) for r in reactions])
    is_unmarked_sink = roles.not_internal & ~roles.has_stated_role & ~roles.exchanges
    candidates = (
        is_objective & is_named,
        is_objective & roles.biomass & roles.has_stated_role,
        is_named & roles.not_internal,
        is_objective & (roles.biomass | is_unmarked_sink),
        roles.biomass,
    )
    is_open = (network.lower != 0) | (network.upper != 0)  # bounds of 0 disable an alternative
    open_candidates = [mask & is_open for mask in candidates[:3]]
    return next((mask for mask in (*open_candidates, *candidates) if mask.any()), roles.biomass)


class NetworkAnalyzer:
    """Each `analyze` method adds to `fields` of the result. `analyze_blocked` must come first."""

    def __init__(
        self, network: Network, roles: Roles, opened: Mask, context: AnalysisContext
    ) -> None:
        self._network, self._roles, self._context = network, roles, context
        bounds = network.system.bounds.copy()
        bounds[network.system.row_count + np.flatnonzero(opened)] = -np.inf, np.inf
        self._system = replace(network.system, bounds=bounds)
        self._cone = FluxCone.from_system(self._system)
        self._reactions = [reaction.id for reaction in network.reactions]
        self._metabolites = [metabolite.id for metabolite in network.metabolites]
        self._is_reaction = np.arange(self._cone.column_count) < len(self._reactions)
        self._is_forced = find_forced(self._system)
        self._is_blocked_by_bounds = np.zeros_like(self._is_reaction)
        self.notes: list[str] = []
        self.fields: dict[str, Any] = {}
        self._set_reactions(not_internal=roles.not_internal, opened=opened)

    def analyze_blocked(self) -> None:
        self._context.begin_analysis("blocked")
        self._active, self._flux = active_set = find_active(self._cone, self._context)
        flux = find_max_support_flux(self._cone, active_set, self._context)
        is_forced = self._is_forced[self._system.row_count :]
        self._set_reactions(
            blocked=~self._active, forced=~self._active[: len(is_forced)] & is_forced
        )
        self.fields["flux"] = dict(zip(self._reactions, flux.tolist(), strict=False))

    def analyze_feasibility(self) -> None:
        context, system = self._context, self._system
        context.begin_analysis("feasible")
        if not self._is_forced.any():
            self.fields.update(feasible=True, blocked_by_bounds=[])  # the zero flux is feasible
            return
        blocked = ~self._active[: system.variable_count] & context.is_proved("blocked")
        result = decide_bounds_feasibility(system, blocked, context)
        self.notes += result.notes
        self.fields["feasible"] = result.feasible
        if result.feasible is False:
            self.fields["conflict"] = describe_iis(self._network, result.proof)
        elif result.feasible and context.is_proved() and context.is_proved("blocked"):
            tight = result.implicit_equalities or []
            self._is_blocked_by_bounds = find_blocked_by_bounds(
                system, self._active, tight, context
            )
            self._set_reactions(blocked_by_bounds=self._is_blocked_by_bounds)

    def analyze_growth(self) -> None:
        reactions, context = self._network.reactions, self._context
        padding = 0, self._cone.column_count - len(reactions)
        is_growth = np.pad(select_growth_reactions(self._network, self._roles), padding)
        is_objective = np.pad([bool(reaction.objective) for reaction in reactions], padding)
        can_run = self._active & ~self._is_blocked_by_bounds
        self._set_reactions(growth_reactions=is_growth)
        if context.is_proved("blocked"):
            self._set_reactions(blocked_objective=is_objective & ~can_run)
        if is_growth.any():
            context.begin_analysis("can_grow", depends_on="blocked")
            may_grow = context.is_proved() and self.fields.get("feasible") is not False
            can_grow = may_grow and self._can_produce_biomass(is_growth & can_run)
            self.fields["can_grow"] = can_grow if context.is_proved() else None

    def analyze_directions(self) -> None:
        self._context.begin_analysis("directions", depends_on="blocked")
        requested = self._active & self._cone.is_reversible & self._is_reaction
        allowed, undecided = self._cone.allowed, requested
        if self._context.is_proved() and requested.any():
            search = self._start_direction_search()
            allowed, undecided = search.allowed, search.resolve(requested)
        self._set_reactions(
            blocked_forward=requested & ~allowed[FORWARD],
            blocked_backward=requested & ~allowed[BACKWARD],
            undecided_directions=undecided,
        )

    def analyze_loops(self) -> None:
        network, context, not_internal = self._network, self._context, self._roles.not_internal
        context.begin_analysis("loops")
        closed = self._cone.close_columns(np.flatnonzero(not_internal))
        self._set_reactions(loops=find_active(closed, context).active)
        context.begin_analysis("energy_cycles")
        carriers = Carriers(network.metabolites, network.S[:, ~not_internal])
        self.notes += carriers.build_notes()
        cycles: dict[str, dict[str, float]] = {}
        for label, flux in find_energy_cycles(
            closed, carriers.list_dissipations(), context
        ).items():
            carrier = label.partition(" ")[0]  # the key of its first cycle, as in one organism
            fluxes = zip(self._reactions, flux.tolist(), strict=False)
            cycles[label if carrier in cycles else carrier] = {k: v for k, v in fluxes if v}
        self.fields.update(energy_cycles=cycles, carriers=carriers.charged_ids)

    def analyze_production(self) -> None:
        is_precursor = (self._network.S[:, self._roles.biomass] < 0).sum(axis=1) > 0
        order = np.argsort(~is_precursor, kind="stable").tolist()
        self.fields["precursors"] = list(compress(self._metabolites, is_precursor))
        supplies = make_unit_columns(self._cone.A.shape[0], np.arange(len(self._metabolites)))
        for analysis, columns in (("unproducible", -supplies), ("unconsumable", supplies)):
            self._context.begin_analysis(analysis)
            form = self._cone.append_columns(columns).to_standard_form()
            flux = form.to_flux(self._context.solve_required(form.A, form.free).x)
            amounts = flux[self._cone.column_count :]
            self.fields[analysis] = [self._metabolites[i] for i in order if amounts[i] == 0]

    def analyze_conservation(self, massless: Mask, finds_unbalanced: bool) -> None:
        context, internal = self._context, ~self._roles.not_internal
        context.begin_analysis("unconserved")
        S = self._network.S[~massless]
        T = sp.csc_array(S[:, internal].T)
        masses = np.zeros(len(massless))
        masses[~massless] = find_masses(T, context)
        self.fields["unconserved"] = list(compress(self._metabolites, (masses == 0) & ~massless))
        self.fields["masses"] = dict(zip(self._metabolites, masses.tolist(), strict=True))
        if not finds_unbalanced:
            return
        context.begin_analysis("unbalanced", depends_on="unconserved")
        is_faulty, is_chemical = np.zeros_like(internal), self._roles.is_chemical
        imbalances = check_elements(S.T, list(compress(self._network.metabolites, ~massless)))
        is_checked = np.array([counts is not None for counts in imbalances])
        if context.is_proved():
            is_balanced = np.array([counts == {} for counts in imbalances])[internal]
            is_faulty[internal] = find_unbalanced(T, masses[~massless], is_balanced, context)
        pairs = compress(zip(self._reactions, imbalances, strict=True), is_chemical)
        self.fields["element_imbalances"] = {name: counts for name, counts in pairs if counts}
        self._set_reactions(unbalanced=is_faulty, elements_checked=is_chemical & is_checked)
        self._set_reactions(elements_unchecked=is_chemical & ~is_checked)

    def analyze_causes(self, columns: list[int]) -> None:
        """Explain `columns`, or give the root causes of all blocked reactions if it is empty."""
        cone, active, context = self._cone, self._active, self._context
        context.begin_analysis("why", depends_on="blocked")
        describe = partial(describe_cause, self._network, cone)
        explanations = {j: describe_unblocked(self._reactions[j]) for j in columns if active[j]}
        if context.is_proved() and columns:
            blocked = [j for j in columns if not active[j]]
            for cause in find_causes(cone, active, blocked, context):
                explanations[cause.column] = describe(reduce_cause(cone, cause, context))
        elif context.is_proved():
            roots = find_root_causes(cone, active, ~active & self._is_reaction, context)
            explanations = {cause.column: describe(cause, roots[cause]) for cause in roots}
        order = [j for j in columns or explanations if j in explanations]
        self.fields["why"] = {self._reactions[j]: explanations[j] for j in order}

    def _set_reactions(self, **masks: Mask) -> None:
        """Set each field to the ids of the reactions in its mask of the cone's columns."""
        self.fields |= {name: list(compress(self._reactions, mask)) for name, mask in masks.items()}

    def _start_direction_search(self) -> DirectionSearch:
        cone = self._cone.close_columns(np.flatnonzero(~self._active))
        return DirectionSearch(cone, self._flux, self._context)

    def _can_produce_biomass(self, columns: Mask) -> bool:
        """Return whether one of the unblocked `columns` can run so that it consumes precursors."""
        if (columns & ~self._cone.is_reversible).any() or not columns.any():
            return bool(columns.any())
        search = self._start_direction_search()
        search.resolve(columns)
        has_substrates = (self._cone.A[:, columns] < 0).sum(axis=0) > 0
        return bool(search.observed[np.where(has_substrates, FORWARD, BACKWARD), columns].any())
