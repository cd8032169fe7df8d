"""The solver's study and benchmark, run small."""

import json
import runpy
import sys

import pytest


@pytest.fixture
def run_script(repository, tmp_path, monkeypatch):
    def run(script, name, *flags):
        monkeypatch.setattr(sys, "argv", [script, "--quick", "--out", str(tmp_path), *flags])
        runpy.run_path(str(repository / script), run_name="__main__")
        return json.loads((tmp_path / f"{name}.json").read_text())["tables"]

    return run


@pytest.mark.slow
def test_accuracy_study(run_script, tmp_path):
    shifted_sphere = run_script("simulations/solver_accuracy.py", "solver_accuracy")[1]
    lower, higher = (dict(zip(shifted_sphere["columns"], row, strict=True)) for row in shifted_sphere["rows"])
    assert higher["paper"] < lower["paper"]
    assert higher["true normal"] < higher["factorised"]
    assert (tmp_path / "solver_accuracy.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_benchmark(run_script):
    peak, beside_recursion, sizes = run_script("simulations/benchmarks/solver.py", "solver")
    assert [row[0] for row in peak["rows"]] == ["NumPy", "torch"]
    extrapolated = dict(zip(beside_recursion["columns"], beside_recursion["rows"][-1], strict=True))
    assert extrapolated["Solver"] == "recursion"
    assert extrapolated["Error"] < 1e-5
    assert sizes["rows"][0][:3] == [2, 3, "10 x 60"]


@pytest.mark.slow
def test_the_3d_benchmark_solves_the_same_equations_twice(run_script, repository):
    _, beside_autograd, sizes, beside_itself = run_script(
        "simulations/benchmarks/solver_3d.py", "solver_3d", "--baseline", str(repository / "docs/..")
    )
    plain = dict(zip(beside_autograd["columns"], beside_autograd["rows"][-1], strict=True))
    assert plain["Solver"] == "plain autograd" and plain["Difference in T"] < 1e-3
    assert plain["Difference in the gradient"] < 1e-2 and len(sizes["rows"]) == 1
    *_, before, now, _, _ = beside_itself["rows"][0]
    assert now == pytest.approx(before, rel=1e-3) and 0 < now < 0.1


@pytest.mark.slow
def test_the_gpu_script_checks_counts_and_times(run_script):
    checks, counts = run_script("simulations/benchmarks/gpu.py", "gpu", "--stand-in")
    assert {row[-1] for row in checks["rows"]} == {"yes"} and 0 < counts["rows"][0][2] < 15
    _, times = run_script("simulations/benchmarks/gpu.py", "gpu", "--device", "cpu", "--overwrite")
    assert len(times["rows"]) == 3 and times["rows"][0][-1] > 0


@pytest.mark.slow
def test_the_waits_are_timed(run_script):
    (table,) = run_script("simulations/benchmarks/waiting.py", "waiting")
    assert [row[0] for row in table["rows"]] == ["`mielab inspect` of a design, over `import torch`"]


@pytest.mark.slow
def test_the_design_step_is_timed_beside_a_baseline(run_script, repository):
    (table,) = run_script(
        "simulations/benchmarks/design_step.py", "design_step", "--baseline", str(repository)
    )
    ((_, before_ms, now_ms, ratio, _, _),) = table["rows"]
    assert ratio == pytest.approx(now_ms / before_ms)


def test_the_study_of_estimates_goes_on_where_it_stopped(run_script, tmp_path):
    kept = {"family": "meshes", "outcome": "silent", "estimate": 0.01, "error": 0.03}
    (tmp_path / "error_estimates.seed-2.unfinished").write_text(json.dumps([kept] * 2))
    summary, each = run_script("simulations/error_estimates.py", "error_estimates", "--count", "3")
    assert summary["rows"][-1][2:5] == [3, 3, 2]
    solved = dict(zip(each["columns"], each["rows"][2], strict=True))
    assert solved["Family"] == "shells off the origin" and 0 < solved["Error"] < 2 * solved["Estimate"]
    assert {path.suffix for path in tmp_path.iterdir()} == {".json", ".md", ".png"}


@pytest.mark.slow
def test_the_volume_benchmark_and_study(run_script):
    products, _, _, beside_tmatrix = run_script("simulations/benchmarks/volume.py", "volume")
    errors = [row[2] for row in products["rows"]]
    assert errors[-1] < errors[0] / 5 and beside_tmatrix["rows"][0][-1] < 0.05
    spheres, classifier = run_script("simulations/volume_accuracy.py", "volume_accuracy")
    assert spheres["rows"][0][-1] < 0.01 and classifier["rows"][1][-1] < 0.15
