//! Checks a model's `solver` field, and turns it into a method's settings.

use crate::error::{Code, InputError, require};
use crate::model::{
    Levels, MethodName, PerturbationSpec, ReductionSpec, SolverSpec, Step, SuperiorizationSpec, Toward,
};
use isodose_solver::level_set::{self, Nonnegativity, PerturbationKind, Projection};
use isodose_solver::{Function, InteriorSettings, Method, Problem};

impl SolverSpec {
    /// Checks resolved settings. `toward` is the superiorization's own function, if it names one.
    pub fn method(&self, problem: &Problem, toward: Option<Function>) -> Result<Method, InputError> {
        let (time_limit, gap) = (self.time_limit.unwrap_or_default(), self.gap.unwrap_or(1e-3));
        require(
            time_limit > 0.0 && time_limit <= 1e9,
            "/time_limit",
            time_limit,
            "a positive number of seconds, at most 1e9",
        )?;
        require(gap > 0.0 && gap < 1.0, "/gap", gap, "between 0 and 1")?;
        if self.method == Some(MethodName::LevelSet) {
            return self.level_set(problem, toward).map(Method::LevelSet);
        }
        let given = serde_json::to_value(self).unwrap_or_default();
        match given
            .as_object()
            .into_iter()
            .flat_map(|fields| fields.keys())
            .find(|field| !["method", "gap", "time_limit"].contains(&field.as_str()))
        {
            Some(field) => {
                Err(InputError::new(Code::UnknownField, "", format!("`{field}` needs `\"method\": \"level_set\"`"))
                    .under(field))
            }
            None => Ok(Method::Interior(InteriorSettings::with_gap(gap))),
        }
    }

    fn level_set(&self, problem: &Problem, toward: Option<Function>) -> Result<level_set::Settings, InputError> {
        let (relaxation, max_iterations, margin) =
            (self.relaxation.unwrap_or_default(), self.max_iterations.unwrap_or_default(), self.margin.unwrap_or(0.0));
        require(relaxation > 0.0 && relaxation < 2.0, "/relaxation", relaxation, "between 0 and 2, both excluded")?;
        require(max_iterations > 0, "/max_iterations", max_iterations, "at least 1")?;
        require(margin >= 0.0, "/margin", margin, "zero or more")?;
        let (projection, nonnegativity) = (self.projection.unwrap_or_default(), self.nonnegativity.unwrap_or_default());
        require(
            projection != Projection::Cyclic || self.weights.is_none(),
            "/weights",
            "given",
            "left out for the cyclic projection",
        )?;
        require(
            projection == Projection::Cyclic || self.order.is_none(),
            "/order",
            "given",
            "left out unless `projection` is `cyclic`",
        )?;
        let sets =
            problem.levels.len() + problem.constraints.len() + usize::from(nonnegativity == Nonnegativity::Penalty);
        Ok(level_set::Settings {
            projection,
            relaxation,
            max_iterations,
            reduction: reduction(self.reduction).map_err(|error| error.under("reduction"))?,
            weights: self.weights.unwrap_or_default(),
            order: self.order.as_deref().map(|order| control_sequence(order, sets)).transpose()?.unwrap_or_default(),
            margin,
            nonnegativity,
            perturbation: self
                .perturbation
                .map(perturbation)
                .transpose()
                .map_err(|error| error.under("perturbation"))?,
            superiorization: self
                .superiorization
                .as_ref()
                .map(|rule| superiorization(rule, problem, toward))
                .transpose()
                .map_err(|error| error.under("superiorization"))?,
            trace: self.trace == Some(true),
        })
    }
}

fn reduction(spec: Option<ReductionSpec>) -> Result<level_set::Reduction, InputError> {
    let (is_relative, size) = match spec.map(|spec| (spec.relative, spec.absolute)) {
        Some((Some(size), None)) => {
            require(size > 0.0 && size < 1.0, "/relative", size, "between 0 and 1").map(|()| (true, size))?
        }
        Some((None, Some(size))) => require(size > 0.0, "/absolute", size, "positive").map(|()| (false, size))?,
        _ => return Err(InputError::invalid("", "`reduction` needs exactly one of `relative` and `absolute`")),
    };
    let smallest = spec.and_then(|spec| spec.smallest).unwrap_or(size);
    require(smallest > 0.0 && smallest <= size, "/smallest", smallest, "positive and at most the first reduction")?;
    Ok(level_set::Reduction { is_relative, size, smallest })
}

fn control_sequence(order: &[usize], sets: usize) -> Result<Vec<usize>, InputError> {
    let numbering = format!(
        "the sets are numbered 1 to {sets}: the objective if there is one, the constraints, then any bounds penalty and earlier levels"
    );
    if let Some(number) = order.iter().find(|number| !(1..=sets).contains(number)) {
        return Err(InputError::invalid("/order", format!("`order` names set {number}, but {numbering}")));
    }
    match (1..=sets).find(|number| !order.contains(number)) {
        Some(number) => Err(InputError::invalid("/order", format!("`order` omits set {number}; {numbering}"))),
        None => Ok(order.iter().map(|number| number - 1).collect()),
    }
}

fn perturbation(spec: PerturbationSpec) -> Result<level_set::Perturbation, InputError> {
    let min_angle = spec.min_angle.unwrap_or_default();
    require((90.0..180.0).contains(&min_angle), "/min_angle", min_angle, "at least 90 and under 180 degrees")?;
    let step = if let Some(Step::Fixed(step)) = spec.step { Some(step) } else { None };
    require(step.is_none_or(|step| step > 0.0), "/step", step.unwrap_or_default(), "positive")?;
    require(
        step.is_some() || spec.kind == PerturbationKind::HeavyBall,
        "/step",
        "\"optimal\"",
        "a number unless `kind` is `heavy_ball`",
    )?;
    Ok(level_set::Perturbation { kind: spec.kind, step, min_angle, scheme: spec.scheme.unwrap_or_default() })
}

fn superiorization(
    spec: &SuperiorizationSpec,
    problem: &Problem,
    own: Option<Function>,
) -> Result<level_set::Superiorization, InputError> {
    let (every, steps) = (spec.every.unwrap_or_default(), spec.steps.unwrap_or_default());
    let (scale, base, min_step) =
        (spec.scale.unwrap_or_default(), spec.base.unwrap_or_default(), spec.min_step.unwrap_or_default());
    require(every > 0, "/every", every, "at least 1")?;
    require(steps > 0, "/steps", steps, "at least 1")?;
    require(scale > 0.0 && scale <= 1e6, "/scale", scale, "positive and at most 1e6")?;
    require(base > 0.0 && base < 1.0, "/base", base, "between 0 and 1")?;
    require(min_step > 0.0 && min_step <= base, "/min_step", min_step, "positive and at most `base`")?;
    let levels = &problem.levels;
    if levels.len() < if own.is_some() { 1 } else { 2 } {
        return Err(InputError::invalid(
            "/toward",
            "there is nothing to superiorize toward: give objectives a later `priority`, or list terms in `toward`",
        ));
    }
    let later = |level: usize| match spec.toward {
        Some(Toward::Levels(Levels::LaterLevels)) => {
            levels[level + 1..].iter().cloned().reduce(|sum, other| sum.plus(&other))
        }
        _ => levels.get(level + 1).cloned(),
    };
    let toward = (0..levels.len()).map(|level| own.clone().or_else(|| later(level))).collect();
    Ok(level_set::Superiorization { every, steps, scale, base, min_step, toward })
}
