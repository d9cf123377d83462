"""Describes the public interface as JSON. Run it at a release to record what must keep working."""

import contextlib
import dataclasses
import inspect
import io
import json
import re
from importlib.metadata import entry_points

import kaczmarz_xp as kx

SUBCOMMANDS = ("solve", "inspect", "compare", "batch", "info", "selftest")


def parameters(function):
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def flags(main, subcommand):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([subcommand, "--help"])
    return sorted(set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", text.getvalue())))


def describe(main):
    callables = {name: getattr(kx, name) for name in kx.__all__ if name != "gallery"}
    callables |= {f"gallery.{name}": getattr(kx.gallery, name) for name in kx.gallery.__all__}
    callables |= {f"Solver.{name}": getattr(kx.Solver, name) for name in ("solve", "lstsq")}
    del callables["Status"], callables["ConvergenceWarning"]
    return {
        "signatures": {name: parameters(member) for name, member in callables.items()},
        "statuses": [status.value for status in kx.Status],
        "fields": {
            c.__name__: [f.name for f in dataclasses.fields(c)] for c in (kx.Result, kx.Step)
        },
        "flags": {subcommand: flags(main, subcommand) for subcommand in SUBCOMMANDS},
    }


if __name__ == "__main__":
    (script,) = entry_points(group="console_scripts", name="kaczmarz-xp")
    print(json.dumps(describe(script.load())))
