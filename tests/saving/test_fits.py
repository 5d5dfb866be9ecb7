import json
import os
import subprocess
import sys
import zipfile

import pytest
import torch

import torchppk
from experiments.problems import EXACT, LINE, WAVE
from torchppk_emulators.shared import archive

from ..helpers import FILES, close, kernel, tensor
from .samples import SAMPLES, checkpointed

NEW = tensor([[0.2], [0.9]])


def same(loaded, fit):
    assert loaded.to_dict() == fit.to_dict()
    for part in ("mean", "lower", "simulator"):
        close(getattr(loaded.predict(NEW), part), getattr(fit.predict(NEW), part), rtol=1e-7)


@pytest.mark.parametrize("method", ["ppk", "pk", "l2", "ls", "ko", "sgp"])
def test_a_fit_on_a_function_takes_it_back(method, tmp_path):
    fit = LINE.calibrate(12, 0, method=method)
    fit.save(tmp_path / "fit")
    bare = torchppk.load(tmp_path / "fit")
    assert str(bare) == str(fit)
    with pytest.raises(ValueError, match="simulator="):
        bare.predict(NEW)
    bare.save(tmp_path / "again")
    same(torchppk.load(tmp_path / "again", LINE.simulator), fit)


def test_a_kernel_and_a_bound_survive(tmp_path):
    fit = WAVE.calibrate(20, 0, kernel=kernel(1.0), bounds=[(0.5, 3, "log")], noise=0.2)
    fit.save(tmp_path / "fit")
    same(torchppk.load(tmp_path / "fit", WAVE.simulator, kernel=kernel(1.0)), fit)
    with pytest.warns(torchppk.CalibrationWarning, match="This kernel gives other values"):
        torchppk.load(tmp_path / "fit", WAVE.simulator, kernel=kernel(2.0))
    with pytest.warns(torchppk.CalibrationWarning, match="This simulator gives other values"):
        torchppk.load(tmp_path / "fit", LINE.simulator, kernel=kernel(1.0))


def test_an_emulator_backed_fit_predicts_in_a_new_process(tmp_path):
    fit = EXACT.calibrate(20, 0, simulator=EXACT.emulator(40, 0))
    fit.save(tmp_path / "fit")
    script = "import sys, torchppk; print(torchppk.load(sys.argv[1]).predict([0.2, 0.9]).upper.tolist())"
    output = subprocess.check_output([sys.executable, "-c", script, tmp_path / "fit"])
    close(json.loads(output), fit.predict(NEW).upper, rtol=1e-6)


def test_an_emulator_on_its_own(tmp_path):
    emulator = EXACT.emulator(30, 0)
    emulator.save(tmp_path / "emulator")
    close(
        torch.stack(torchppk.load(tmp_path / "emulator").predict(NEW, [1, 5])),
        torch.stack(emulator.predict(NEW, [1, 5])),
        rtol=1e-7,
    )


def test_version_1_files_still_open():
    expected = json.loads((FILES / "version1.json").read_text())
    fit, emulator = (torchppk.load(FILES / f"version1-{kind}.ppk") for kind in ("fit", "emulator"))
    close(fit.theta, expected["theta"])
    close(fit.interval(), expected["interval"], rtol=1e-12)
    close(fit.predict([1.0, 4.0]).mean, expected["mean"], rtol=1e-6)
    close(emulator([1.0, 4.0], fit.theta), expected["simulator"], rtol=1e-6)


@pytest.mark.parametrize("version", [2, 3, 4, 5])
@pytest.mark.parametrize("name", SAMPLES)
def test_fits_of_later_versions_still_open(name, version):
    expected, (simulator, _, at) = json.loads((FILES / f"version{version}-fits.json").read_text())[name], SAMPLES[name]
    fit = torchppk.load(FILES / f"version{version}-fit-{name}.ppk", simulator)
    close(fit.theta, expected["theta"])
    close(fit.interval(), expected["interval"], rtol=1e-12)
    close(fit.predict(at).mean, expected["mean"], rtol=1e-6)
    close(fit.loss(), expected["loss"], rtol=1e-3)
    assert fit.warnings == expected["warnings"]


def keys(item, path=""):
    """The path of every key in a manifest's content."""
    if isinstance(item, list):
        return set().union(*(keys(entry, path) for entry in item))
    if not isinstance(item, dict) or "$array" in item or path.endswith((".remarks", ".notes")):
        return set()
    return set().union(*({f"{path}.{key}"} | keys(entry, f"{path}.{key}") for key, entry in item.items()))


def manifest(path):
    with zipfile.ZipFile(path) as packed:
        return json.loads(packed.read("manifest.json"))


@pytest.mark.parametrize("name", SAMPLES)
def test_a_new_file_has_the_keys_of_its_version(name, tmp_path):
    simulator, arguments, _ = SAMPLES[name]
    torchppk.calibrate(simulator, **arguments).save(tmp_path / "fit")
    written = manifest(tmp_path / "fit")
    assert keys(written) == keys(manifest(FILES / f"version{written['version']}-fit-{name}.ppk"))


@pytest.mark.parametrize("version", [2, 3])
def test_a_checkpoint_still_loads(version):
    loss = checkpointed([1.0, 6.0])
    loss.load_state_dict(torch.load(FILES / f"version{version}-checkpoint.pt"))
    close(loss(), json.loads((FILES / f"version{version}-fits.json").read_text())["checkpoint"], rtol=1e-7)


def test_files_past_the_limits_are_refused(tmp_path, monkeypatch):
    path, record = tmp_path / "emulator", EXACT.emulator(8, 0).record()
    many = torch.rand(10_001, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    for change, message in [
        ({"runs": many, "outputs": many[:, 0]}, "10,001 runs are more"),
        ({"runs": many[:9000], "outputs": many[:9000], "nugget": [0, 0, 0]}, "3 processes on 9,000 runs"),
        ({"grid": {"$array": "arrays/0.npy"}}, "names arrays/0.npy more than once"),
    ]:
        archive.write_archive(path, "emulator", record | change)
        with pytest.raises(ValueError, match=message):
            torchppk.load(path)
    monkeypatch.setattr(archive, "_MOST_BYTES", 1000)
    with pytest.raises(ValueError, match="would unpack to"):
        torchppk.load(path)
    with pytest.raises(ValueError, match="is not written"):
        archive.write_archive(path, "emulator", record)


def test_cut_short_foreign_and_newer_files(tmp_path):
    whole, path = (FILES / "version1-fit.ppk").read_bytes(), tmp_path / "fit"
    for content in (b"", whole[:100], whole[:-30], b"time,speed\n", whole[:2000] + b"x" * 50 + whole[2050:]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="cut short, damaged or not a torchppk file"):
            torchppk.load(path)
    with zipfile.ZipFile(path, "w") as packed:
        packed.writestr("manifest.json", json.dumps({"format": "torchppk", "version": 99}))
    with pytest.raises(ValueError, match="version 99, which is newer"):
        torchppk.load(path)


def test_a_failed_save_leaves_the_old_file(wave_fit, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    (tmp_path / "fit").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        wave_fit.save(tmp_path / "fit")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
