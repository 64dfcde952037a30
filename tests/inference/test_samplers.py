"""The plain sampler gives the true posterior, and takes over when the fast route fails."""

import signal
import sys
import time
import warnings

import cloudpickle
import numpy as np
import pytest

import bayesddc as bd
from bayesddc.cli import main
from bayesddc.errors import ConvergenceError
from bayesddc.inference.diagnostics import Mode, missed_modes
from bayesddc.inference.samplers import chains, density
from tests import adopters
from tests.games import population
from tests.machines import counts_of, machine, posterior_on_a_grid
from tests.unseen import habits

QUIET = {"seed": 1, "progress": False}
SHORT = {"draws": 150, "tune": 150, "chains": 2, **QUIET}
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(There are too few|The chains disagree):bayesddc.errors.BayesDDCWarning"
)


def log_prior(price, upkeep):
    return -((price - 3) ** 2) / 50 - upkeep**2 / 8


@pytest.fixture
def without_internals(monkeypatch):
    """Any use of the fast route is an error that no fallback can hide."""

    def refuse(*_, **__):
        raise ConvergenceError("The fast route was used.")

    monkeypatch.setattr(density, "_by_fast_route", refuse)
    monkeypatch.setattr("bayesddc.inference.samplers.nuts.sample_chain", refuse)


@pytest.fixture(scope="module")
def plain_fit(machines):
    return bd.fit(*machines, sampler="pymc", **SHORT)


def test_the_plain_sampler_agrees_with_quadrature_against_a_restriction(
    machines, machine_fit, without_internals
):
    # The restriction cuts the unrestricted posterior through its middle.
    middle = machine_fit.summary()["mean"]
    ratio = round(middle["price"] / middle["upkeep"], 2)
    model = machine(restrictions=[f"price >= {ratio} * upkeep"])
    fit = bd.fit(model, machines[1].to_frame(), sampler="pymc", chains=2, **QUIET)
    mean, sd = posterior_on_a_grid(
        counts_of(machines[1]),
        np.linspace(1.5, 4.5, 47),
        np.linspace(0.25, 0.95, 53),
        lambda price, upkeep: log_prior(price, upkeep) if price >= ratio * upkeep else -np.inf,
    )
    assert (np.abs(fit.summary()["mean"] - mean) < 0.15 * sd).all()
    assert fit.summary()["sd"].to_numpy() == pytest.approx(sd, rel=0.1)
    assert (fit.draws()["price"] >= ratio * fit.draws()["upkeep"]).all()
    assert (fit.divergences, fit.failed_solves, fit.warnings) == (0, 0, ())
    assert set(fit.idata["sample_stats"]) == set(machine_fit.idata["sample_stats"])


def test_the_plain_sampler_heeds_its_settings(machines, plain_fit):
    def statistics(**changes):
        return bd.fit(*machines, sampler="pymc", **SHORT | changes).idata["sample_stats"]

    base = plain_fit.idata["sample_stats"]
    assert dict(base.sizes) == {"chain": 2, "draw": 150}
    assert not np.array_equal(*base["logp"])
    np.testing.assert_array_equal(statistics()["logp"], base["logp"])
    for change in ({"seed": 2}, {"tune": 160}):
        assert not np.array_equal(statistics(**change)["logp"], base["logp"])
    assert statistics(target_accept=0.99)["step_size"].mean() < 0.7 * base["step_size"].mean()


@pytest.mark.slow
def test_a_plain_fit_is_saved_and_refitted_by_its_own_sampler(
    plain_fit, tmp_path, without_internals
):
    plain_fit.save(tmp_path / "fit.nc")
    loaded = bd.load_fit(tmp_path / "fit.nc")
    assert loaded.to_dict() == plain_fit.to_dict()
    swept = loaded.sensitivity(sweep={"beta": [0.9]}).to_frame("sweep")["mean"]
    table = plain_fit.summary()
    assert (np.abs(swept.to_numpy() - table["mean"]) < 0.5 * table["sd"]).all()


def test_an_interrupted_plain_fit_keeps_its_draws(machines, monkeypatch):
    plain, calls = chains.unbounded_density, []

    def interrupting(*arguments):
        function = plain(*arguments)

        def counted(z):
            calls.append(1)
            if len(calls) == 1500:
                signal.raise_signal(signal.SIGINT)
            if len(calls) > 1500:
                time.sleep(0.001)  # so that the run cannot end before the signal is seen
            return function(z)

        return counted

    monkeypatch.setattr(chains, "unbounded_density", interrupting)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(bd.BayesDDCWarning):
            fit = bd.fit(*machines, sampler="pymc", draws=20_000, tune=50, **QUIET)
        calls.clear()
        with pytest.raises(KeyboardInterrupt):
            bd.fit(*machines, sampler="pymc", tune=20_000, **QUIET)
    finally:
        signal.signal(signal.SIGINT, before)
    assert fit.partial
    assert 100 < len(fit.draws()) < 20_000


@pytest.mark.slow
def test_gibbs_is_the_same_on_the_plain_density():
    truth = {"base": [-0.8, 0.9], "share": [0.6, 0.4], "cost": 1.2}
    buyers = bd.simulate(habits(), truth, units=100, periods=10, seed=2)
    default, plain = (
        bd.fit(habits(), buyers, types="gibbs", sampler=name, **SHORT).summary()
        for name in ("nuts", "pymc")
    )
    assert (np.abs(plain["mean"] - default["mean"]) < 0.5 * default["sd"]).all()


@pytest.mark.slow
def test_demand_is_the_same_by_the_plain_sampler(request):
    keys = bd.example("durable").to_dict() | {"data": {}, "nodes": 3, "discount": 0}
    model = bd.demand.Durable(**keys)
    frame = adopters.market(3, products=8, periods=25, count=3)
    with warnings.catch_warnings(action="ignore", category=bd.BayesDDCWarning):
        default = bd.fit(model, frame, **SHORT).summary()
        request.getfixturevalue("without_internals")
        plain = bd.fit(model, frame, sampler="pymc", **SHORT).summary()
    assert (np.abs(plain["mean"] - default["mean"]) < 0.5 * default["sd"]).all()


@pytest.mark.parametrize("fast", [True, False])
def test_a_density_is_the_same_in_a_worker(fast, machine_fit):
    compiler = density.Compiler(fast=fast, shared=False)
    ours = compiler(machine_fit.pymc_model, machine()._primitives.admissible)
    ours = ours.holding(np.array([3.0, 0.6]), np.array([1]))
    theirs = cloudpickle.loads(cloudpickle.dumps(ours))
    assert (theirs.thread_safe, theirs.notes) == (fast, ())
    assert theirs(np.array([0.5]))[0] == pytest.approx(ours(np.array([0.5]))[0], rel=1e-13)


def test_the_command_line_passes_the_sampler_on(tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["run", "--example", "fdi", "--out", str(tmp_path), "--sampler", "hmc"])
    assert "Unknown sampler 'hmc'" in capsys.readouterr().err


def test_the_plain_sampler_refuses_several_equilibria():
    model = bd.Model(
        players=["a", "b"],
        actions=["out", "active"],
        shocks="probit",
        discount=0,
        parameters={"competition": "Normal(2.6, 0.2)"},
        payoffs={"out": 0, "active": "competition * (0.5 - rivals(active))"},
    )
    panel = population(model, np.array([[[0.42, 0.58]], [[0.58, 0.42]]]), 50)
    with pytest.raises(bd.InputError, match="'pymc' follows one equilibrium"):
        bd.fit(model, panel, sampler="pymc", **SHORT)


def test_an_unknown_sampler_gets_the_right_names(machines):
    with pytest.raises(bd.InputError, match="Did you mean 'pymc'. Choose from: nuts, pymc"):
        bd.fit(*machines, sampler="PyMC")


def lose_nutpie(monkeypatch):
    monkeypatch.setitem(sys.modules, "nutpie.compiled_pyfunc", None)
    return "nutpie.compiled_pyfunc"


def lose_a_rewrite(monkeypatch):
    monkeypatch.delattr("pymc.logprob.utils.local_check_parameter_to_ninf_switch")
    return "ImportError: cannot import name 'local_check_parameter_to_ninf_switch'"


def break_at_first_call(monkeypatch):
    def function(*_):
        raise TypeError("No implementation of function\nand a long story")

    monkeypatch.setattr(density, "numba_function", lambda _: (function, ()))
    return "TypeError: No implementation of function)"


def break_every_compiler(monkeypatch):
    def fail(*_):
        raise RuntimeError("LLVM is unwell")

    monkeypatch.setattr(density, "numba_function", fail)
    monkeypatch.setattr(density, "_by_default_backend", fail)
    return "LLVM is unwell"


@pytest.mark.parametrize(
    "damage", [lose_nutpie, lose_a_rewrite, break_at_first_call, break_every_compiler]
)
def test_a_fit_warns_and_takes_the_plain_route_when_the_fast_one_fails(
    damage, machines, machine_fit, monkeypatch
):
    cause = damage(monkeypatch)
    with pytest.warns(bd.BayesDDCWarning, match="fast route"):
        fit = bd.fit(*machines, **SHORT)
    (note,) = [note for note in fit.warnings if note.code == "sampler_fallback"]
    assert cause in note
    table = machine_fit.summary()
    assert (np.abs(fit.summary()["mean"] - table["mean"]) < 0.5 * table["sd"]).all()


@pytest.mark.parametrize("error", [bd.InputError, ConvergenceError, KeyboardInterrupt])
def test_the_fallback_hides_no_deliberate_error_or_interrupt(error, machines, monkeypatch):
    def fail(_):
        raise error("on purpose")

    monkeypatch.setattr(density, "numba_function", fail)
    with pytest.raises(error, match="on purpose"):
        bd.fit(*machines, **SHORT)


def test_a_mode_is_missed_only_if_it_has_mass_and_no_draw_is_near():
    draws = np.random.default_rng(0).normal(size=(2, 100, 1))
    best = Mode(np.zeros(1), 0.0, np.eye(1))

    def codes(x, value, sd):
        other = Mode(np.array([x]), value, np.eye(1) / sd**2)
        return [note.code for note in missed_modes([best, other], draws, str)]

    assert codes(20.0, -1, 1) == ["other_mode"]
    assert codes(2.0, -1, 1) == []
    assert codes(20.0, -10, 1) == []
    assert codes(20.0, -1, 1e-4) == []  # high, but too narrow to matter
