"""The result's variables, declared once. docs/architecture.md says how to add one."""

from typing import NamedTuple

from gmmf.errors import ModelError
from gmmf.model import Model
from gmmf.tracks.geographic import position_states

FORMAT = 1
ROW = ("trajectory", "step")
AS_STORED = "gmmf_as_stored"
"""The encoding key that marks a variable as read unchanged from parts. Its value is the number of steps."""


class Variable(NamedTuple):
    """The declaration of one variable of a result."""

    dims: tuple[str, ...]
    long_name: str
    dtype: str = "f8"
    """The stored type. Integers on (trajectory, step) have the fill value -1, so padding reads as NaN."""
    attrs: tuple[tuple[str, str], ...] = ()
    """More attributes, as pairs of name and value."""


def stages(smooth: bool) -> tuple[str, ...]:
    """Return the stages that a filter or a smoother computes, whether or not they are stored."""
    return ("predicted", "filtered", "smoothed") if smooth else ("predicted", "filtered")


def stored_stages(model: Model, smooth: bool) -> tuple[str, ...]:
    """Return the computed stages that the model's `output.stages` keeps."""
    wanted = model.spec.output.stages
    return tuple(stage for stage in stages(smooth) if wanted is None or stage in wanted)


def check_stages(model: Model, smooth: bool) -> None:
    """Refuse a run that would store no stage."""
    if not stored_stages(model, smooth):
        raise ModelError(
            'output.stages names only "smoothed", so a filter would store no estimate. '
            'Use --smooth or gmmf.smooth, or add "filtered".'
        )


def variables(model: Model, *, smooth: bool) -> dict[str, Variable]:
    """Declare every variable of a result of `model`, by name, except the labels of its dimensions."""
    declared = {
        "time": Variable(ROW, "time of the row"),
        "length": Variable(("trajectory",), "number of rows", "i4"),
        "status": Variable(("trajectory",), "0 where the run succeeded", "i1"),
        "message": Variable(("trajectory",), "why the run failed", "str"),
        "warning": Variable(("trajectory",), "why the result is not to be trusted, if so", "str"),
        "monitor": Variable(("trajectory", "monitor_cell"), "running sums behind the warning; private"),
        "observed": Variable((*ROW, "observation"), "observed values"),
        "log_likelihood": Variable(ROW, "log density of the row's observation given earlier rows"),
    }
    if model.inputs:
        declared["inputs"] = Variable((*ROW, "input"), "input values")
    if model.spec.output.adds_rows:
        declared["added"] = Variable(ROW, "1 where the row was added for the grid or the forecast", "i1")
    single = model.spec.output.precision == "single"
    for stage in stored_stages(model, smooth):
        for name, variable in stage_variables(model, stage).items():
            declared[name] = variable._replace(dtype="f4") if single and variable.dtype == "f8" else variable
    return declared | (_geographic(model, smooth) if model.spec.data.geographic else {})


def _geographic(model: Model, smooth: bool) -> dict[str, Variable]:
    """Declare the projection, and the longitudes and latitudes of the fixes and of each stage's mean."""
    declared = {"projection": Variable(("trajectory",), "PROJ string of the map of east and north", "str")}
    places = {"observed": "the fix"}
    if position_states(model):
        places |= {stage: f"the {stage} mean" for stage in stored_stages(model, smooth)}
    for prefix, place in places.items():
        for axis, units in (("longitude", "degrees_east"), ("latitude", "degrees_north")):
            attrs = (("standard_name", axis), ("units", units))
            declared[f"{prefix}_{axis}"] = Variable(ROW, f"{axis} of {place}", attrs=attrs)
    return declared


def stage_variables(model: Model, stage: str) -> dict[str, Variable]:
    """Declare the variables of one stage, such as `filtered_mean`, in their computed types."""
    declared = {
        "mean": Variable((*ROW, "state"), f"mean of the {stage} mixture"),
        "cov": Variable((*ROW, "state", "state2"), f"covariance of the {stage} mixture"),
        "count": Variable(ROW, f"components in the {stage} mixture", "i2"),
        "merge_cost": Variable(ROW, f"sum of the Kullback-Leibler bounds of the {stage} merges"),
    }
    if model.spec.output.store == "mixtures":
        component = (*ROW, "component")
        declared |= {
            "weight": Variable(component, f"weight of each {stage} component"),
            "component_mean": Variable((*component, "state"), f"mean of each {stage} component"),
            "component_sqrt_cov": Variable(
                (*component, "state", "state2"),
                f"upper triangular U of each {stage} component, whose covariance is U'U",
            ),
        }
        if stage == "filtered" and model.switches:
            declared["component_mode"] = Variable(component, "switching mode of each filtered component")
    if stage != "predicted":
        for role, meaning in (("measurement", "made"), ("process", "led into")):
            declared[f"{role}_probability"] = Variable(
                (*ROW, f"{role}_component"),
                f"{stage} probability that each {role} component {meaning} the row",
            )
        if model.measurement.heavy_tailed:
            meaning = "that the row's noise came from the tails, at over three times the scale"
            declared["tail_probability"] = Variable(ROW, f"{stage} probability {meaning}")
    return {f"{stage}_{name}": variable for name, variable in declared.items()}


def labels(model: Model) -> dict[str, tuple[str, ...]]:
    """Return the names along each labelled dimension, except `trajectory`."""
    declared = {
        "state": model.states,
        "state2": model.states,
        "observation": model.observations,
        "process_component": model.process.names,
        "measurement_component": model.measurement.names,
    }
    return declared | ({"input": model.inputs} if model.inputs else {})
