"""Compiles and runs exported code. A job is a `Source` with the calls to make on it."""

import re
import subprocess
from dataclasses import dataclass, field

import numpy as np
from support import need_program

C_FLAGS = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
FORTRAN_FLAGS = ["-std=f2008", "-Wall", "-Werror", "-fcheck=bounds"]


@dataclass(frozen=True)
class Call:
    """A function's name and arguments, what it should give, and the parameters to change."""

    name: str
    arguments: list
    expected: object
    changes: dict = field(default_factory=dict)

    @property
    def is_system(self):
        return self.name.endswith("_equations")

    def inputs(self, number, vector):
        texts = [number(float(x)) for x in self.arguments]
        return [number(0.0), vector.format(", ".join(texts))] if self.is_system else texts


def run(*command, folder):
    command = [need_program(command[0]), *command[1:]]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def _rows(text):
    return [[float(word) for word in line.split()] for line in text.splitlines()]


def _built(folder, compiler, flags, files):
    for name, text in files.items():
        (folder / name).write_text(text, encoding="utf-8")
    run(compiler, *flags, list(files)[-1], "-o", "main", "-lm", folder=folder)
    return _rows(run(str(folder / "main"), folder=folder))


def run_c(source, calls, folder, preamble=""):
    lines = ['#include "model.c"', "#include <stdio.h>", preamble, "int main(void) {"]
    for call in calls:
        inputs, size = call.inputs(repr, "(double[]){{{}}}"), np.size(call.expected)
        lines.append(f"{{ Parameters par = default_parameters; double r[{size}];")
        lines += (f"par.{name} = {value};" for name, value in call.changes.items())
        inputs = ", ".join([*inputs, "&par" if call.changes else "NULL"])
        is_vector = np.ndim(call.expected)
        lines.append(f"{call.name}({inputs}, r);" if is_vector else f"*r = {call.name}({inputs});")
        lines.append(f'for (int k = 0; k < {size}; k++) printf("%.17g ", r[k]);')
        lines.append('puts(""); (void) par; }')
    main = "\n".join([*lines, "return 0; }\n"])
    return _built(folder, "gcc", C_FLAGS, {"model.c": source.text, "main.c": main})


def _double(value):
    return f"{value:.16e}".replace("e", "d")


def run_fortran(source, calls, folder, preamble=""):
    module = re.search(r"^module (\w+)", source.text, re.MULTILINE)[1]
    lines = ["include 'model.f90'", "program main", f"use {module}", "implicit none"]
    for call in calls:
        lines += ["block", *["type(parameters) :: par"] * bool(call.changes)]
        for name, value in call.changes.items():
            is_function = isinstance(value, str)
            lines.append(f"par%{name} {'=> ' + value if is_function else '= ' + _double(value)}")
        inputs = ", ".join(call.inputs(_double, "[{}]") + ["par"] * bool(call.changes))
        value = f"{call.name}({inputs})".replace(",", ", &\n")
        value = f"transpose({value})" if np.ndim(call.expected) == 2 else value
        lines += [f"print '(*(es26.16e3))', {value}", "end block"]
    main = "\n".join([*lines, "contains", preamble, "end program main\n"])
    return _built(folder, "gfortran", FORTRAN_FLAGS, {"model.f90": source.text, "main.f90": main})


def run_octave(jobs, folder, more=""):
    """The values for each job, from one start of Octave. `more` is run last, to assert things."""
    lines = ["warning('error', 'Octave:function-name-clash');"]
    for k, (source, calls) in enumerate(jobs):
        (folder / str(k)).mkdir()
        (folder / str(k) / f"{source.stem}.m").write_text(source.text, encoding="utf-8")
        lines.append(f"addpath('{k}'); m = {source.stem}();")
        for call in calls:
            changes = [f"'{name}', {value}" for name, value in call.changes.items()]
            inputs = ", ".join(call.inputs(repr, "[{}]") + changes)
            lines.append(f"r = m.{call.name}({inputs}); assert(isreal(r));")
            lines.append(r"printf('%.17g ', r.'); printf('\n');")
        lines.append(f"rmpath('{k}');")
    (folder / "main.m").write_text("\n".join([*lines, more]))
    rows = iter(_rows(run("octave", "--no-gui", "--norc", "--quiet", "main.m", folder=folder)))
    return [[next(rows) for _ in calls] for _, calls in jobs]


def run_xpp(source, folder, values=(), options=None):
    """The columns of a run by name, with these parameters and starts, and perhaps other options."""
    text = source.text
    for name, value in dict(values).items():
        text, count = re.subn(rf"(?m)^(par|init) {name}=.*", rf"\1 {name}={float(value)!r}", text)
        assert count == 1, name
    if options:
        text = re.sub(r"(?m)^@ .*", f"@ {options},bound=1e30", text)
    (folder / "model.ode").write_text(text, encoding="utf-8")
    (folder / "output.dat").unlink(missing_ok=True)
    log = run("xppaut", "model.ode", "-silent", folder=folder)
    assert "All formulas are valid" in log, log
    names = ["t", *re.findall(r"(?m)^(\w+)'=", text), *re.findall(r"(?m)^aux (\w+)=", text)]
    columns = np.array(_rows((folder / "output.dat").read_text())).T
    return dict(zip(names, columns, strict=True))
