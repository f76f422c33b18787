"""The signatures of the public names, in a form that JSON holds."""

import inspect

import xarray as xr

import gmmf
import gmmf_flows


def signatures():
    """For each public callable, the name, kind and default of each parameter."""
    accessor = xr.Dataset.gmmf
    found = {name: getattr(gmmf, name) for name in gmmf.__all__}
    found |= {f"Model.{name}": getattr(gmmf.Model, name) for name in ("updated", "to_toml")}
    found |= {f"gmmf.{name}": value for name, value in vars(accessor).items() if not name.startswith("_")}
    found |= {name: getattr(gmmf_flows, name).fn for name in gmmf_flows.__all__}
    return {
        name: [
            [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
            # The first parameter of a method is never the caller's to name.
            for one in list(inspect.signature(value).parameters.values())["." in name :]
        ]
        for name, value in found.items()
        if inspect.isfunction(value)
    }
