import pickle

import arviz as az
import pytest
import xarray as xr

import bayesddc as bd
from tests import machines as toy


def assert_same(one, other):
    assert one.to_dict() == other.to_dict()
    assert one.model.to_dict() == other.model.to_dict()
    assert one.panel.to_frame().equals(other.panel.to_frame())
    assert repr(one.panel) == repr(other.panel)
    for group in ("posterior", "sample_stats", "log_likelihood"):
        xr.testing.assert_equal(one.idata[group].to_dataset(), other.idata[group].to_dataset())


@pytest.mark.parametrize("method", ["full", "ccp", "constrained"])
def test_a_saved_fit_comes_back_whole(machines, machine_fit, method, tmp_path):
    fit = machine_fit
    if method != fit.method:
        fit = bd.fit(*machines, method=method, seed=1, progress=False)
    fit.save(tmp_path / "fit.nc")
    assert_same(fit, bd.load_fit(tmp_path / "fit.nc"))
    assert az.loo(az.from_netcdf(tmp_path / "fit.nc")).elpd == pytest.approx(fit.loo().elpd)


def test_a_fit_and_its_arviz_data_pickle(machine_fit):
    assert_same(machine_fit, pickle.loads(pickle.dumps(machine_fit)))
    assert az.loo(pickle.loads(pickle.dumps(machine_fit.idata))).elpd == machine_fit.loo().elpd


def test_a_model_with_functions_must_be_given_again_and_be_the_same(machines, tmp_path):
    def model(factor):
        return toy.machine(
            payoffs={"keep": lambda wear, upkeep: factor * upkeep * wear, "replace": "-price"}
        )

    fit = bd.fit(model(-1), machines[1], seed=1, progress=False)
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(bd.InputError, match="model=model"):
        bd.load_fit(tmp_path / "fit.nc")
    with pytest.raises(bd.InputError, match="changed"):
        bd.load_fit(tmp_path / "fit.nc", model=model(-2))
    assert bd.load_fit(tmp_path / "fit.nc", model=model(-1)).draws().equals(fit.draws())


def test_a_damaged_or_later_file_is_refused(machine_fit, tmp_path, monkeypatch):
    machine_fit.save(file := tmp_path / "fit.nc")
    file.write_bytes(file.read_bytes()[:5000])
    with pytest.raises(bd.InputError, match="damaged"):
        bd.load_fit(file)
    with monkeypatch.context() as later:
        later.setattr("bayesddc.api.saved.FORMAT_VERSION", 99)
        machine_fit.save(file)
    with pytest.raises(bd.InputError, match="later"):
        bd.load_fit(file)


def test_a_failed_write_leaves_the_earlier_file(machine_fit, tmp_path, monkeypatch):
    def full_disk(path, *_):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    (file := tmp_path / "fit.nc").write_text("earlier")
    monkeypatch.setattr("bayesddc.api.saved.write", full_disk)
    with pytest.raises(bd.InputError, match="No space"):
        machine_fit.save(file)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
