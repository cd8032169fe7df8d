"""The other classifiers beside a design: a plain sphere, a computer with no optics, and a teacher."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from mielab.data.images import Dataset, ImageSet
from mielab.design.design import Design
from mielab.design.evaluation import evaluate
from mielab.design.metrics import Metrics
from mielab.optics.classifier import Classifier
from mielab.optics.detectors import Detectors
from mielab.optics.system import Optics
from mielab.solvers.mie import layered_sphere
from mielab.solvers.orders import outer_order
from mielab.tmatrix.matrix import TMatrix
from mielab.training.checkpoint import Checkpoint
from mielab.training.loop import fit
from mielab.training.scatterer import FixedScatterer
from mielab.training.settings import TrainingSettings
from mielab.training.wavelengths import classification

RESIN_PERMITTIVITY = 2.35
# The linear layer's problem is convex, and this many quasi-Newton steps settle its accuracy.
_LINEAR_STEPS = 150
_LINEAR_DECAY = 1e-5


@dataclass(frozen=True)
class Comparison:
    """A design's `metrics` at one wavelength, with the sphere and the untrained optics of its control."""

    metrics: Metrics
    ka: float
    untrained_optics: Optics
    permittivity: float = RESIN_PERMITTIVITY


def with_controls(
    comparisons: Sequence[Comparison],
    dataset: Dataset,
    settings: TrainingSettings,
    checkpoint: Checkpoint | None = None,
    device: torch.device | str | None = None,
) -> list[Metrics]:
    """Add the plain sphere's accuracy, and for `weights` the linear layer's."""
    found = with_plain_sphere(comparisons, dataset, settings, checkpoint, device)
    if settings.readout != "weights":
        return found
    first = with_linear_layer(found[0], comparisons[0].untrained_optics, dataset)
    linear = {"linear_accuracy": first.linear_accuracy, "multiplications": first.multiplications}
    return [replace(one, **linear) for one in found]  # type: ignore[arg-type]


def with_plain_sphere(
    comparisons: Sequence[Comparison],
    dataset: Dataset,
    settings: TrainingSettings,
    checkpoint: Checkpoint | None,
    device: torch.device | str | None = None,
) -> list[Metrics]:
    """Add the accuracy of `trained_spheres`. Mie theory is exact, so a sphere needs no verification."""
    trained, found = trained_spheres(comparisons, dataset, settings, checkpoint, device), []
    for one, (sphere, optics) in zip(comparisons, trained, strict=True):
        model = Classifier(optics, sphere.n_max)
        test, validation = (
            evaluate(sphere, optics, images, model).accuracy if len(images) else None
            for images in (dataset.test, dataset.validation)
        )
        found.append(replace(one.metrics, control_accuracy=test, control_validation_accuracy=validation))
    return found


def trained_spheres(
    comparisons: Sequence[Comparison],
    dataset: Dataset,
    settings: TrainingSettings,
    checkpoint: Checkpoint | None = None,
    device: torch.device | str | None = None,
) -> list[tuple[TMatrix, Optics]]:
    """Homogeneous spheres that rest on the substrate, with their optics after the design's own training."""
    spheres = [layered_sphere([one.permittivity], [one.ka], outer_order(one.ka)) for one in comparisons]
    scatterer, untrained = FixedScatterer(*spheres), []
    for one in comparisons:
        substrate = one.untrained_optics.substrate
        substrate = substrate and replace(substrate, height_kr=one.ka, reach=None)
        untrained.append(replace(one.untrained_optics, substrate=substrate))
    task = classification(untrained, scatterer.n_max, dataset.train, settings)
    steps = settings.with_steps(settings.step_count(len(dataset.train)))
    fit(scatterer, task, steps, checkpoint, "Plain-sphere control", device=device)
    return list(zip(spheres, task.each_optics(), strict=True))


def with_linear_layer(metrics: Metrics, optics: Optics, dataset: Dataset) -> Metrics:
    """Add what as many weights reach on the image itself, seen through the same squares with no optics."""
    accuracy = linear_accuracy(optics.detectors, dataset)
    multiplications = len(dataset.class_names) * len(optics.detectors)
    return replace(metrics, linear_accuracy=accuracy, multiplications=multiplications)


def linear_accuracy(camera: Detectors, dataset: Dataset) -> float:
    """The test accuracy of a linear layer on these squares of the image itself."""
    cover, class_count = (
        torch.from_numpy(_squares_on_image(camera, dataset.image_shape)).float(),
        len(dataset.class_names),
    )
    train_squares, test_squares = (
        torch.from_numpy(one.images).flatten(1) @ cover for one in (dataset.train, dataset.test)
    )
    mean, labels = train_squares.mean(dim=0), torch.from_numpy(dataset.train.labels)
    train_squares = train_squares - mean
    weights = torch.zeros(cover.shape[1], class_count, requires_grad=True)
    biases = torch.zeros(class_count, requires_grad=True)
    optimiser = torch.optim.LBFGS([weights, biases], max_iter=_LINEAR_STEPS, line_search_fn="strong_wolfe")

    def closure() -> torch.Tensor:
        optimiser.zero_grad()
        loss = torch.nn.functional.cross_entropy(train_squares @ weights + biases, labels)
        loss = loss + _LINEAR_DECAY * weights.square().sum()
        loss.backward()
        return loss

    optimiser.step(closure)
    predictions = ((test_squares - mean) @ weights + biases).argmax(dim=1).numpy()
    return float(np.mean(predictions == dataset.test.labels))


def _squares_on_image(camera: Detectors, image_shape: tuple[int, int]) -> np.ndarray:
    """The share of each square that each pixel covers, [pixel, square], with the grid spanning the image."""
    span = (abs(camera.centres) + camera.radii[:, None]).max()
    centres, half = camera.centres / span, camera.radii / span
    shares = []
    for middle, pixels in zip((-centres[:, 1], centres[:, 0]), image_shape, strict=True):
        edges = np.linspace(-1, 1, pixels + 1)[:, None]
        shares.append(np.diff(edges.clip(middle - half, middle + half), axis=0) / (2 * half))
    return (shares[0][:, None] * shares[1]).reshape(-1, len(camera))


def soft_labels(teacher: Design, images: ImageSet) -> torch.Tensor:
    """For distillation: half the true label and half the teacher's softmax, indexed [image, class]."""
    scores = torch.from_numpy(teacher.optics.scores(evaluate(teacher.tmatrix, teacher.optics, images).powers))
    logits = 2 * scores / (scores.std(dim=1, keepdim=True) + 1e-300)
    labels = torch.nn.functional.one_hot(torch.from_numpy(images.labels), scores.shape[1])
    return ((logits.softmax(dim=1) + labels) / 2).float()
