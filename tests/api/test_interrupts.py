"""An interrupt or a full disk loses neither earlier results nor the draws so far."""

import json
import resource
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesddc as bd
from bayesddc.cli import main
from bayesddc.inference.samplers import chains, gibbs, nuts


@pytest.fixture(autouse=True)
def heeding_interrupts():
    """A process that a shell started in the background ignores them."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def interrupt_after(calls, monkeypatch, module=chains):
    """Ctrl-C, after so many evaluations of the density."""
    plain, left = module.unbounded_density, [calls]

    def counting(*arguments):
        function = plain(*arguments)

        def counted(z):
            left[0] -= 1
            if left[0] == 0:
                signal.raise_signal(signal.SIGINT)
            if left[0] < 0:
                time.sleep(0.001)  # so that the run cannot end before the signal is seen
            return function(z)

        return counted

    monkeypatch.setattr(module, "unbounded_density", counting)


def test_an_interrupted_fit_keeps_its_draws_and_stays_marked(
    machines, machine_fit, monkeypatch, tmp_path
):
    interrupt_after(10_000, monkeypatch)
    with pytest.warns(bd.BayesDDCWarning) as caught:
        fit = bd.fit(*machines, draws=20_000, chains=1, seed=1, progress=False)
    assert "partial" in str(caught[0].message)
    assert (fit.partial, machine_fit.partial) == (True, False)
    assert 200 < len(fit.draws()) < 20_000
    whole = machine_fit.summary()
    assert (np.abs(fit.summary()["mean"] - whole["mean"]) < 0.3 * whole["sd"]).all()
    fit.save(tmp_path / "fit.nc")
    assert bd.load_fit(tmp_path / "fit.nc").to_dict() == fit.to_dict()


def test_an_interrupt_before_any_draw_is_an_interrupt(machines, monkeypatch):
    interrupt_after(100, monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        bd.fit(*machines, tune=20_000, seed=1, progress=False)


@pytest.mark.parametrize("line", ["run --example fdi --out .", "fit fdi.toml --out fit.nc"])
def test_an_interrupted_command_leaves_earlier_results(line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bd.copy_example("fdi")
    (tmp_path / "fit.nc").write_text("earlier")
    interrupt_after(10_000, monkeypatch)
    with pytest.raises(SystemExit, match="130"):
        main([*line.split(), "--draws", "20000", "--seed", "1"])
    assert (tmp_path / "fit.nc").read_text() == "earlier"
    assert bd.load_fit(tmp_path / "fit_partial.nc").partial


@pytest.mark.slow
def test_gibbs_keeps_its_draws_too(monkeypatch):
    interrupt_after(700, monkeypatch, gibbs)
    with pytest.warns(bd.BayesDDCWarning):
        fit = bd.fit(bd.example("market_types"), types="gibbs", tune=20, seed=1, progress=False)
    assert fit.partial
    assert len(fit.types.draws()) == len(fit.draws()) < 700


def test_a_disk_that_fills_leaves_the_earlier_file(machine_fit, tmp_path):
    (file := tmp_path / "fit.nc").write_text("earlier")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    machine_fit.save(tmp_path / "warm" / "fit.nc")
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, before[1]))
    try:
        with pytest.raises(bd.InputError, match="Cannot write"):
            machine_fit.save(file)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fit.nc", "warm"]
    assert file.read_text() == "earlier"


def test_an_unwritable_place_is_found_before_sampling(tmp_path, monkeypatch):
    monkeypatch.delattr(nuts, "run")
    (tmp_path / "file").touch()
    for out in (tmp_path / "file" / "results", tmp_path / ("x" * 300)):
        with pytest.raises(bd.InputError, match="Cannot write"):
            bd.run(bd.example("fdi"), out=out)


def test_a_changed_number_in_a_saved_fit_is_found(machine_fit, tmp_path):
    machine_fit.save(tmp_path / "fit.nc")
    tree = xr.load_datatree(tmp_path / "fit.nc")
    tree["posterior"]["price"][0, 5] += 1
    tree.to_netcdf(tmp_path / "other.nc")
    with pytest.raises(bd.InputError, match="damaged.*checksum"):
        bd.load_fit(tmp_path / "other.nc")


@pytest.mark.slow
def test_a_saved_fit_gives_the_same_counterfactual_in_a_new_process(machine_fit, tmp_path):
    machine_fit.save(tmp_path / "fit.nc")
    program = (
        "import bayesddc as bd, json; fit = bd.load_fit('fit.nc'); "
        "print(json.dumps(fit.counterfactual(set={'price': 'price / "
        "2'}).to_frame().to_dict('list')))"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path)
    here = machine_fit.counterfactual(set={"price": "price / 2"}).to_frame()
    pd.testing.assert_frame_equal(
        pd.DataFrame(json.loads(printed)), pd.DataFrame(here.to_dict("list"))
    )
