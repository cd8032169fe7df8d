"""What keeps waits short and visible: late imports, the compiler's cache, and the words between."""

import os
import subprocess
import sys
import time
from collections import Counter

import pytest
import torch

from mielab import progress
from mielab.products import differentiable_product
from mielab.studies.cores import usable_cores
from mielab.training.optimiser import Adam

RECORD = "fabrication/designs/mnist-resin.h5"
KERNEL = """
import sys
from mielab.compiling import compiled

@compiled("a trial")
def doubled(value):
    return 2 * value

print(*(doubled(eval(text)) for text in sys.argv[1:]))
"""


def test_inspect_init_and_refusals_need_no_torch(repository, tmp_path):
    out = str(tmp_path / "out")
    commands = [
        (0, ["inspect", RECORD]),
        (0, ["inspect", "fabrication/designs/mnist-3d.h5"]),
        (0, ["init", "--out", out]),
        (2, ["design", "--ka", "-1", "--out", out]),
        (2, ["design", "--process", "none-such", "--out", out]),
        (2, ["train", "--n-max", "0", "--out", out]),
        (2, ["demo", "--steps", "0", "--out", out]),
        (2, ["evaluate", "missing.h5"]),
        (2, ["evaluate", RECORD, "--n-max", "0"]),
        (2, ["predict", "missing.h5", "digit.png"]),
        (2, ["solve", "missing.toml", "--out", out + ".h5"]),
        (2, ["export", RECORD, "--format", "none-such", "--out", out]),
        (2, ["check", "missing.h5"]),
        (2, ["report", "missing.h5"]),
        (2, ["sweep", "missing.toml", "--out", out]),
        (2, ["lab", "measure", "missing.h5"]),
        (2, ["lab", "calibrate", RECORD, "--bench", "missing.toml"]),
    ]
    code = (
        f"import sys\nfrom mielab.cli.main import main\nfor code, words in {commands}:\n"
        "    assert main(words) == code and 'torch' not in sys.modules, words"
    )
    finished = subprocess.run([sys.executable, "-c", code], cwd=repository, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr


@pytest.mark.slow
@pytest.mark.parametrize("has_own_cache", [True, False])
def test_two_cold_processes_share_the_cache_of_a_package_that_cannot_be_written(tmp_path, has_own_cache):
    (tmp_path / "kernel.py").write_text(KERNEL)
    # A file in the folder's place stops even root from writing there.
    (tmp_path / "__pycache__").touch()
    home = tmp_path / ("home" if has_own_cache else "__pycache__")
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    options["env"] = environment | {"XDG_CACHE_HOME": str(home), "HOME": str(home)}

    def start(*values):
        return subprocess.Popen([sys.executable, tmp_path / "kernel.py", *values], **options)

    cold = [process.communicate() for process in (start("2", "1j"), start("1.5", "2"))]
    assert [printed.split() for printed, _ in cold] == [["4", "2j"], ["3.0", "4"]]
    printed, said = start("1j", "1.5", "2").communicate()
    assert printed.split() == ["2j", "3.0", "4"] and ("Compiling a trial" in said) != has_own_cache


@pytest.mark.slow
@pytest.mark.skipif(usable_cores() < 2, reason="one core has nobody to share with")
def test_a_first_design_compiles_ahead_what_it_needs_and_nothing_else(tmp_path):
    flags = [
        "--process",
        "ip-dip-63x",
        "--ka",
        "5",
        "--steps",
        "8",
        "--data",
        "sample",
        "--out",
        tmp_path / "run",
    ]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "compiled")}
    subprocess.run([sys.executable, "-m", "mielab", "design", *flags], env=environment, check=True)
    versions = Counter(path.name.split(".")[1].split("-")[0] for path in tmp_path.glob("compiled/*/*.nbc"))
    # Training is in single precision, and verification in double.
    assert {name: count for name, count in versions.items() if count > 1} == {
        "sweep_outward": 2,
        "write_blocks": 2,
    }


def test_a_silence_is_broken_with_the_work_in_hand(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_LONGEST_SILENCE_S", 0.0)
    said = ""
    with progress.status_lines(), progress.working_on("Thinking"):
        for _ in range(600):
            if "Thinking: " in (said := said + capsys.readouterr().err):
                break
            time.sleep(0.1)
    assert "Thinking: " in said


def test_a_log_gets_no_line_twice_while_one_step_takes_long(monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr(progress, "_activity", progress._Activity(printed_at_s=0.0))
    monkeypatch.setattr(progress.time, "monotonic", lambda: clock[0])
    with progress.progress_bar("Designing", 2) as advance:
        for count in (1, 1, 0):
            for _ in range(3):
                clock[0] += 4
                progress.notice(progress._activity.reports[-1]())
            advance(count, "loss 2.0")
    lines = capsys.readouterr().err.splitlines()
    assert len(set(lines)) == len(lines) and sum("/2" in line for line in lines) == 3


def test_the_time_left_leaves_compiling_out(monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr(progress, "_activity", progress._Activity(printed_at_s=0.0))
    monkeypatch.setattr(progress.time, "monotonic", lambda: clock[0])
    with progress.progress_bar("Designing", 100) as advance:
        with progress.compiling("the solver"):
            clock[0] += 30
        clock[0] += 2
        advance(10)
    assert "Designing: 10/100, 18 s left." in capsys.readouterr().err


@pytest.mark.parametrize("kind", [torch.float32, torch.complex64])
def test_the_fast_product_and_its_gradients_are_torchs(kind):
    generator = torch.Generator().manual_seed(0)
    for shapes in (((150, 400), (400, 30)), ((30, 150), (150, 400))):
        factors = [torch.randn(shape, generator=generator, dtype=kind).requires_grad_() for shape in shapes]
        ours, plain = (way(*factors) for way in (differentiable_product, torch.matmul))
        found, wanted = (
            (one, *torch.autograd.grad((one.real.sin() + (one * 1j).real.cos()).sum(), factors))
            for one in (ours, plain)
        )
        torch.testing.assert_close(found, wanted, atol=2e-2, rtol=1e-3)


@pytest.mark.parametrize("kind", [torch.float64, torch.complex128])
def test_adam_takes_the_steps_of_torchs_optimiser(kind):
    ours, theirs = (torch.linspace(1, 2, 6).to(kind).requires_grad_() for _ in range(2))
    adam = Adam([([ours], 0.2)], weight_decay=0.1)
    reference = torch.optim.AdamW([theirs], 0.2, weight_decay=0.1)
    for _ in range(5):
        adam.update((ours - 0.3j).abs().pow(3).sum())
        reference.zero_grad()
        (theirs - 0.3j).abs().pow(3).sum().backward()
        reference.step()
    torch.testing.assert_close(ours, theirs)
