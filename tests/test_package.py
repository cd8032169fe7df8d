import ast
import importlib
import inspect
import pkgutil
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from importlib import metadata

import pytest

import mielab
from mielab import limits

SUBPACKAGES = [one.name for one in pkgutil.walk_packages(mielab.__path__, "mielab.") if one.ispkg]
DEVICE_GROUPS = ("lab", "basler", "micro-manager", "ni", "pylablib")
USERS_GROUPS = ("core", *DEVICE_GROUPS, "nano", "pandas", "parquet", "dask", "treams")
# For some folders: the groups of pyproject.toml that exist for them, and the others that they may use.
DEPENDENCIES_OF = {
    ("mielab",): (USERS_GROUPS, ()),
    ("examples", "fabrication", "instruments"): ((), USERS_GROUPS),
    ("simulations",): (("benchmarks",), USERS_GROUPS),
    ("docs",): (("docs",), ()),
    ("tests",): (("test",), (*USERS_GROUPS, "benchmarks")),
}
NOT_IMPORTED = {
    "scikit-image",  # trimesh's marching cubes
    "pyglet",  # slmsuite's window on a monitor
    *("pyvisa-py", "pyserial"),  # PyVISA's backend, and its serial ports
    *("mkdocs-material", "mkdocstrings", "mkdocstrings-python"),  # named in mkdocs.yml
    *("build", "setuptools", "pytest-xdist"),  # run as programs or plug-ins
}


@pytest.mark.slow
def test_the_wheel_holds_every_file_of_the_package(tmp_path, repository):
    ignored = shutil.ignore_patterns("__pycache__", "*.egg-info")
    shutil.copytree(repository / "mielab", tmp_path / "mielab", ignore=ignored)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(repository / name, tmp_path)
    package = (path for path in (tmp_path / "mielab").rglob("*") if path.is_file())
    expected = {path.relative_to(tmp_path).as_posix() for path in package}
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    with zipfile.ZipFile(next((tmp_path / "dist").glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == expected
    assert {
        "mielab/py.typed",
        "mielab/data/sample/mnist-sample.npz",
        "mielab/data/sample/CREDITS.md",
    } <= expected


def test_every_subpackage_says_what_it_is_and_its_exports_import():
    assert {"solve", "load_tmatrix", "load_design"} <= set(mielab.__all__)
    for name in ("mielab", *SUBPACKAGES):
        package = importlib.import_module(name)
        assert package.__doc__, name
        modules = {one.name for one in pkgutil.iter_modules(package.__path__)}
        for export in getattr(package, "__all__", ()):
            is_module = inspect.ismodule(getattr(package, export))
            # Whether such a name meant the function or the module would depend on what was imported first.
            assert is_module or export not in modules, f"{name}.{export}"


def test_the_help_and_the_subpackages_load_nothing_heavy():
    code = (
        f"import sys, {', '.join(SUBPACKAGES)}\n"
        "from mielab.cli.main import main; main(['--help'])\n"
        "sys.exit(' '.join({'torch', 'numba', 'scipy', 'matplotlib', 'h5py'} & set(sys.modules)) or 0)"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def imported_by(*folders):
    """The top modules that the source imports, also by `import_extra`, but for Python's and the project's."""
    modules, paths = set(), [path for folder in folders for path in folder.rglob("*.py")]
    # The peers run in an environment of their own.
    for path in (path for path in paths if path.parent.name != "peers"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            match node:
                case ast.Import():
                    modules |= {alias.name for alias in node.names}
                case ast.ImportFrom(level=0):
                    modules.add(node.module)
                case ast.Call(func=ast.Name(id="import_extra"), args=[ast.Constant(value=module), *_]):
                    modules.add(module)
                case ast.Call(func=ast.Name(id="import_extra"), args=[ast.JoinedStr(values=[start, *_]), *_]):
                    modules.add(start.value)
    tops = {module.partition(".")[0] for module in modules}
    own = {"mielab", "benchmarks", "harness", "plain_voxels", "public_names", "running", "tests"}
    # absent_module stands for a missing extra in a test.
    own |= {"absent_module", "stand_in_device", "toy_sensor", "toy_solver"}
    own |= {"gpu", "solver_3d", "volume", "voxel_cases"}
    return tops - set(sys.stdlib_module_names) - own


def plain_name(requirement):
    return re.match(r"[\w-]+", requirement)[0].lower().replace("_", "-")


def test_exactly_what_is_imported_is_declared(repository):
    project = tomllib.loads((repository / "pyproject.toml").read_text())["project"]
    groups = project["optional-dependencies"] | {"core": project["dependencies"]}
    declared = {group: set(map(plain_name, names)) - {"mielab"} for group, names in groups.items()}
    providers = metadata.packages_distributions()
    for folders, (own, others) in DEPENDENCIES_OF.items():
        imported = {
            plain_name(providers.get(module, [module])[0])
            for module in imported_by(*(repository / folder for folder in folders))
        }
        wanted, at_hand = ({name for group in some for name in declared[group]} for some in (own, others))
        assert imported - wanted - at_hand == set(), f"imported in {folders}, but not declared"
        assert wanted - imported - NOT_IMPORTED == set(), f"declared in {own}, but not imported"
    assert set(groups) == {"lint"}.union(*(own for own, _ in DEPENDENCIES_OF.values()))


def test_every_dependency_has_a_tested_version(repository):
    project = tomllib.loads((repository / "pyproject.toml").read_text())["project"]
    wanted = [
        *project["dependencies"],
        *(one for extra in project["optional-dependencies"].values() for one in extra),
    ]
    pinned = set(re.findall(r"(?m)^([\w-]+)==", (repository / "constraints.txt").read_text()))
    assert {re.match(r"[\w-]+", one)[0] for one in wanted} - {"mielab"} <= pinned


def test_the_citation_names_this_version(repository):
    assert f"\nversion: {mielab.__version__}\n" in (repository / "CITATION.cff").read_text()


def test_the_manual_states_every_limit_at_its_value(repository):
    rows = re.findall(
        r"(?m)^\| `(M[A-Z_]+)` \| ([\d,.e-]+)( [MG]iB)? \|",
        (repository / "docs" / "limits.md").read_text("utf-8"),
    )
    stated = {
        name: float(number.replace(",", "")) * {"": 1, " MiB": 2**20, " GiB": 2**30}[unit]
        for name, number, unit in rows
    }
    assert stated == {name: value for name, value in vars(limits).items() if name.isupper()}
