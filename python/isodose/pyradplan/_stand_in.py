"""One call in place of pyRadPlan's optimiser."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .._errors import Error, InputError
from .._files import Json
from .._local import solve
from .._progress import Progress, observer_for
from ._case import matrices, on_dose_grid, tissues_of

# For an objective's name: isodose's function, and which of its attributes each field takes.
OBJECTIVES = {
    "Squared Deviation": ("conformity", {"dose": "d_ref"}),
    "Squared Overdosing": ("upper_tail", {"dose": "d_max"}),
    "Squared Underdosing": ("lower_tail", {"dose": "d_min"}),
    "Max DVH": ("max_dvh", {"dose": "d", "volume": "v_max"}),
    "Min DVH": ("min_dvh", {"dose": "d", "volume": "v_min"}),
}
# pyRadPlan's name for each quantity that isodose plans in.
QUANTITIES = {"rbe_x_dose": "dose", "physical_dose": "physical_dose", "effect": "effect", "let_dose": "let_dose"}


def on_used_rows(matrices: list[Any], structures: dict[str, Any]) -> tuple[NDArray[np.intp], list[Any]]:
    """The rows that are in a structure or have an entry, and the matrices with only those. Most of a grid is air."""
    matrices, is_used = [scipy.sparse.csc_matrix(each) for each in matrices], np.zeros(matrices[0].shape[0], bool)
    # pyRadPlan's matrices mostly share one array of rows.
    patterns = {each.indices.ctypes.data: each.indices for each in matrices}
    for rows in (*structures.values(), *patterns.values()):
        is_used[rows] = True
    place, shape = np.cumsum(is_used, dtype=np.int32) - 1, (int(is_used.sum()), matrices[0].shape[1])
    moved = {key: place.take(rows) for key, rows in patterns.items()}
    parts = [(each.data, moved[each.indices.ctypes.data], each.indptr) for each in matrices]
    return np.flatnonzero(is_used), [scipy.sparse.csc_matrix(each, shape) for each in parts]


def term_of(objective: Any, voi: Any, dij: Any) -> dict[str, Any]:
    is_squared = getattr(objective, "f_diff", None) == "quadratic"
    if objective.name in OBJECTIVES:
        function, fields = OBJECTIVES[objective.name]
        return {"function": function} | {field: getattr(objective, name) for field, name in fields.items()}
    if objective.name == "Mean Dose" or (objective.name == "EUD" and objective.k == 1):
        dose = objective.d_ref if objective.name == "Mean Dose" else objective.eud_ref
        return {"function": "mean_conformity", "dose": dose, "power": 2 if is_squared else 1}
    if objective.name == "EUD" and objective.eud_ref == 0 and 0 < objective.k < 1:
        return {"function": "geud_squared" if is_squared else "geud", "power": 1 / objective.k}
    if objective.name == "Squared Mimicking":
        objective.preprocess_image_reference_parameters(dij.dose_grid, voi.indices_numpy)
        doses = np.zeros(dij.dose_grid.num_voxels)
        doses[voi.indices_numpy] = objective._image_reference("d_ref", doses)
        return {"function": "conformity", "doses": doses}
    raise InputError("not_convex", f"this {objective.name} objective on `{voi.name}` has no counterpart in isodose")


def fluence_optimization(
    ct: Any,
    cst: Any,
    stf: Any,
    dij: Any,
    pln: Any,
    *,
    opt_info: dict[str, Any] | None = None,
    progress: Progress = True,
) -> NDArray[np.float64]:
    """Stands in for `pyRadPlan.fluence_optimization`: the same objectives on the same voxels, and the weights back.

    `opt_info` gets `num_iter`, `obj_history`, and under `result_info` isodose's whole report.
    """
    from pyRadPlan.cst import validate_cst
    from pyRadPlan.ct import validate_ct
    from pyRadPlan.dij import validate_dij
    from pyRadPlan.optimization.objectives import get_objective
    from pyRadPlan.optimization.problems import PlanningProblem
    from pyRadPlan.plan import validate_pln
    from pyRadPlan.stf import validate_stf

    ct, cst, stf, dij, pln = validate_ct(ct), validate_cst(cst), validate_stf(stf), validate_dij(dij), validate_pln(pln)
    options = pln.prop_opt if isinstance(pln.prop_opt, dict) else {}
    if (problem := options.get("problem", "nonlin_fluence")) != "nonlin_fluence":
        raise InputError("invalid_value", f"isodose stands in for the problem `nonlin_fluence`, and not `{problem}`")
    usual = PlanningProblem.default_quantities.get(stf.beams[0].radiation_mode, "physical_dose")
    structures, terms = {}, []
    for voi in on_dose_grid(ct, cst.apply_overlap_priorities() if options.get("apply_overlap", True) else cst, dij):
        for objective in (get_objective(given) for given in voi.objectives if given is not None and np.size(given)):
            quantity = usual if options.get("convert_dose_objectives", True) else objective.quantity
            if quantity not in QUANTITIES:
                raise InputError("invalid_value", f"`{voi.name}` is planned in {quantity}, which isodose does not have")
            if not len(voi.indices_numpy):
                reason = "it has no voxel of its own on the dose grid"
                warnings.warn(f"the terms of `{voi.name}` were not applied, since {reason}", stacklevel=2)
                break
            structures[voi.name] = voi.indices_numpy
            place = {"structure": voi.name, "weight": objective.priority, "quantity": QUANTITIES[quantity]}
            terms.append(term_of(objective, voi, dij) | place)
    if not terms:
        raise InputError("missing_field", "no structure has an objective", "/model/objectives")

    named = {term["quantity"] for term in terms}
    has_rbe = bool(named & {"dose", "effect"})
    needed = ["alpha_dose", "sqrt_beta_dose"] * has_rbe + ["let_dose"] * ("let_dose" in named)
    further = {name: matrix for name, matrix in matrices(dij).items() if name in needed}
    rows, (dose, *others) = on_used_rows([dij.physical_dose.flat[0], *further.values()], structures)
    structures = {name: np.searchsorted(rows, members) for name, members in structures.items()}
    terms = [term | {"doses": term["doses"][rows]} if "doses" in term else term for term in terms]
    # pyRadPlan takes the weights to be one fraction's, whatever `pln` says.
    model = {"objectives": terms} | ({"rbe": {"model": "linear_quadratic"}, "fractions": 1} if has_rbe else {})
    geometry = {name: values[rows] for name, values in tissues_of(dij).items() if has_rbe}
    further = dict(zip(further, others, strict=True))

    history = []
    with observer_for(progress) as show:

        def observe(event: Json) -> None:
            history.append(event["objective"])
            show(event)

        result = solve(dose, structures, model, geometry, matrices=further, progress=observe)
    for warning in result.warnings:
        warnings.warn(warning, stacklevel=2)
    if result.outcome not in ("optimal", "feasible"):
        raise Error("no_result", f"no plan was found: {result.report['stop_reason']}")
    if opt_info is not None:
        opt_info.update(num_iter=result.report["work"]["iterations"], obj_history=history, result_info=result.report)
    return result.fluence
