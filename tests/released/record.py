"""Save what a release makes and says, so that every later version can be held to it.

Run this file with the interpreter in which the release is installed:

    RELEASE/bin/python tests/released/record.py tests/released/VERSION [NAME ...]

The names are those of ``cases.FITS``, ``checkpoint`` and ``surface``; by default all. A fit that
is in the folder already is described again, and not fitted again.
"""

import contextlib
import itertools
import json
import signal
import sys
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import cases
import nutpie
import readings
from surface import surface

import bayesddc as bd

SAMPLER = {"draws": 20, "tune": 60, "chains": 2, "seed": 1, "progress": False}


def interrupt_in_third_chain():
    """A context in which Ctrl-C arrives as the third chain begins."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    sample, chain = nutpie.sample, itertools.count(1)

    def interrupted(*arguments, **options):
        if next(chain) == 3:
            signal.raise_signal(signal.SIGINT)
            time.sleep(2)  # so that the run cannot end before the signal is seen
        return sample(*arguments, **options)

    return mock.patch.object(nutpie, "sample", interrupted)


def save_fit(name, file):
    make, options = cases.FITS[name]
    with (
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(scratch),
        interrupt_in_third_chain() if name == "partial" else contextlib.nullcontext(),
    ):
        fit = bd.fit(*make(), **SAMPLER | options, executor=1)
    assert fit.partial == (name == "partial")
    fit.save(file)


def describe_fit(file):
    fit = bd.load_fit(file)
    points = readings.points(fit)
    return {
        "contents": readings.contents(fit),
        "log_likelihood": readings.log_likelihood(fit) if isinstance(fit, bd.Fit) else None,
        "points": points,
        "log_posterior": readings.log_posterior(fit, points),
        "counterfactual": readings.counterfactual(fit),
    }


def as_text(value, depth, indent=""):
    """JSON with a line for each key down to some depth, so that it is short and can be diffed."""
    if not (depth and value and isinstance(value, dict)):
        return json.dumps(value, ensure_ascii=False)
    inner = indent + " "
    lines = [f"{inner}{json.dumps(k)}: {as_text(v, depth - 1, inner)}" for k, v in value.items()]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def record(name, folder):
    if name == "surface":
        found = surface()
    elif name == "checkpoint":
        found = readings.plain(cases.study(folder / name, seed=1).to_dict())
    else:
        if not (file := folder / f"{name}.nc").exists():
            save_fit(name, file)
        found = describe_fit(file)
    text = as_text(found, 4 if name == "surface" else 2)
    (folder / f"{name}.json").write_text(text + "\n", "utf-8")


def main(folder, *names):
    print(f"Recording bayesddc {bd.__version__}, from {Path(bd.__file__).parent}")
    folder = Path(folder).resolve()
    folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", bd.BayesDDCWarning)
    for name in names or [*cases.FITS, "checkpoint", "surface"]:
        print(name, flush=True)
        record(name, folder)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(*sys.argv[1:])
