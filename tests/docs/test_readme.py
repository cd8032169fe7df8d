"""Every number in the README's prose and tables comes from a file, and no other number stands there."""

import json
import re
import tomllib

import pytest

import mielab


def table_in(path, title):
    (table,) = (one for one in json.loads(path.read_text())["tables"] if one["title"].startswith(title))
    return table | {"rows": [dict(zip(table["columns"], row, strict=True)) for row in table["rows"]]}


def about_the_records(repository):
    results = repository / "simulations/results/records.json"
    for row in table_in(results, "Classifiers")["rows"]:
        name, exposed, control = row["Design"], float(row["As exposed"]), float(row["Control"])
        design = mielab.load_design(repository / f"fabrication/designs/{name}.h5")
        assert (float(row["As designed"]), control) == pytest.approx(
            (design.figures.accuracy, design.figures.control_accuracy), abs=1e-4
        )
        yield rf"\| `{name}` \|[^\d\n]*\| \*\*{exposed:.3f}\*\* \| {control:.3f} \|"
    rows = table_in(results, "The mode sorter")["rows"]
    (sorter,) = (row for row in rows if row["Body"] == "as exposed")
    loss_db, crosstalk_db = float(sorter["Insertion loss (dB)"]), float(sorter["Crosstalk (dB)"])
    yield f"loses {loss_db:.1f} dB, with \N{MINUS SIGN}{-crosstalk_db:.0f} dB of crosstalk"
    wide = mielab.load_design(repository / "fabrication/designs/mnist-wide.h5")
    yield f"{wide.profile.permittivity.shape[-1] * wide.profile.rho_pitch_um:.0f} µm across"
    yield f"objectives of NA {wide.host_index * wide.optics.numerical_aperture:.1f}"
    yield f"on {wide.figures.samples:,} test images"


def about_the_whole_way(repository):
    for name in ("mnist-wide", "mnist-wide-control"):
        rows = table_in(repository / f"simulations/results/harsh/{name}-printed.json", "On")["rows"]
        for tuned in ("no", "yes"):
            accuracies = [row["Accuracy"] for row in rows if row["Tuned"] == tuned]
            yield f"{min(accuracies):.3f} to {max(accuracies):.3f}"


def about_the_speed(repository):
    results = repository / "simulations/benchmarks/results"
    note = table_in(results / "solver.json", "T and its gradient")["note"]
    yield re.search(r"at least \d+ times", note)[0]
    rows = [row for row in table_in(results / "volume.json", "One beam")["rows"] if row["Solver"] == "ADDA"]
    finest = min(rows, key=lambda row: row["Error of the far field"])
    yield f"is {finest['Times slower']:.0f} times as fast"


def about_the_package(repository):
    project = tomllib.loads((repository / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    yield f"Python {project['requires-python'].removeprefix('>=')} or later"
    sample = mielab.load_dataset("sample")
    yield f"{sum(map(len, (sample.train, sample.validation, sample.test))):,} handwritten digits"


def test_each_number_is_that_of_its_file(repository):
    text = (repository / "README.md").read_text(encoding="utf-8")
    # Commands are run as examples. Neither they nor the targets of links state a result.
    text = re.sub(r"(?s)```.*?```|<!--.*?-->|\]\([^)]*\)|\b3D\b", "", text)
    for claims in (about_the_records, about_the_whole_way, about_the_speed, about_the_package):
        for claim in claims(repository):
            text, found = re.subn(claim, "", text, count=1)
            assert found, f"README.md should say: {claim}"
    assert not re.findall(r".{0,30}\d.{0,30}", text)
