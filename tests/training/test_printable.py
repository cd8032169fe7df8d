import numpy as np
import pytest
import torch
from scipy import ndimage

from mielab.errors import InputError
from mielab.fabrication.checker import check
from mielab.fabrication.faults import floating, sealed
from mielab.fabrication.findings import errors_among
from mielab.fabrication.offset import offset_fill
from mielab.solvers.solve import solve_particle
from mielab.training.bridges import bridges
from mielab.training.particle_design import ParticleProblem
from mielab.training.particle_settings import DesignSettings


def model_of(**settings):
    problem = ParticleProblem.read(DesignSettings(**settings))
    return problem.model(), problem.process


@pytest.mark.parametrize("seed", range(8))
def test_any_field_gives_a_body_that_prints_also_one_hatch_off(seed):
    model, process = model_of(process="ip-dip-63x", ka=14.0)
    generator = np.random.default_rng(seed)
    for _ in range(3):
        noise = ndimage.gaussian_filter(
            generator.normal(size=model.levels.shape), (0.5 + seed / 4, 1 + seed / 2)
        )
        model.levels.data = torch.tensor(noise / noise.std()).float()
        model.permittivity(1.0)
        assert not errors_among(check(model.profile(), process, 1550.0))
        solid = model.solid.numpy()
        assert 0.05 < solid[model.allowed].mean() < 0.9 and ndimage.label(solid)[1] == 1
        for distance_um in (-0.1, 0.1):
            printed = offset_fill(solid, distance_um, (0.2, 0.1), (8, 4)) > 0.5
            assert not floating(printed).any() and not sealed(printed).any()
    assert model.particle().ka <= 14 + 1e-9


def test_an_island_is_bridged_and_a_sealed_void_opened():
    field = np.full((30, 24), -0.5)
    field[:8, :12] = field[11:26, 3:18] = 1.0
    field[15:22, 7:15] = -1.0
    wanted = bridges(field, np.ones(field.shape, bool), (3, 3))
    assert floating(field > 0).any() and sealed(field > 0).any()
    joined = np.where(wanted == 0, field, wanted) > 0
    assert not floating(joined).any() and not sealed(joined).any()
    assert np.sum(joined != (field > 0)) <= 24


@pytest.mark.parametrize("settings", [{}, {"process": "ip-dip-63x"}, {"process": "porous-silicon"}])
def test_the_particle_that_is_trained_is_the_one_that_is_saved(settings):
    model, _ = model_of(ka=7.0, **settings)
    (parameter,) = model.parameters()
    parameter.data = torch.linspace(1, -1, parameter.numel()).view(parameter.shape)
    model(1.0)
    trained = model.eval()(1.0)
    saved = solve_particle(model.particle(), model.order).resized(model.n_max)
    assert (trained.blocks - saved.blocks).norm() < 0.03 * saved.blocks.norm()
    trained.blocks.real.sum().backward()
    assert parameter.grad.abs().max() > 0


def test_a_particle_smaller_than_the_voxel_is_refused():
    with pytest.raises(InputError, match="too small"):
        model_of(process="ip-dip-10x", ka=10.0)


@pytest.mark.parametrize("seed", range(12))
def test_the_first_body_holds_nearly_all_of_the_field(seed):
    model, _ = model_of(process="ip-dip-63x", ka=28.0)
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=model.levels.shape), (2.5, 3.5))
    model.levels.data = torch.tensor(0.4 * noise / noise.std()).float()
    model.permittivity(1.0)
    wanted = model._field().detach().numpy() > 0
    assert model.solid.numpy()[wanted].mean() > 0.85
