"""A classifier's verified accuracy: the criterion that judges a body by the classes it gives."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from mielab.data.images import ImageSet
from mielab.design.evaluation import Evaluation, evaluate, metrics_of
from mielab.design.metrics import Metrics, OrderCheck, ReachCheck
from mielab.design.verification import Assessment, Criterion, Subject, Verification, first_order
from mielab.errors import MielabWarning
from mielab.limits import MAX_ORDER
from mielab.optics.classifier import Classifier
from mielab.optics.system import Optics
from mielab.progress import notice
from mielab.solvers.convergence import Change, rising_orders
from mielab.solvers.orders import outer_order
from mielab.tmatrix.response import Response

REACH_GROWTH = 1.2
# What one rise of the order may change: of the accuracy, and of the images' classes.
ACCURACY_STEP, CHANGED_SHARE = 0.005, 0.02
# The trained accuracy may differ from the verified one by this, before a warning says so.
LARGEST_GAP = 0.02


@dataclass(frozen=True, eq=False)
class VerifiedAccuracy(Verification):
    """With the `classifier` that was used, and the checks of the substrate's integral."""

    classifier: Classifier
    optics: Optics
    reach_checks: tuple[ReachCheck, ...]

    @property
    def response(self) -> Response:
        return self.last.responses[0]

    @property
    def evaluation(self) -> Evaluation:
        return self.last.detail

    @property
    def accuracy(self) -> float:
        return self.evaluation.accuracy

    def figures(self) -> Metrics:
        """As a design stores them."""
        checks = tuple(OrderCheck(one.orders[0], one.metrics["accuracy"], one.change) for one in self.checks)
        figures = metrics_of(self.evaluation, self.optics, self.order)
        return replace(figures, converged=self.converged, convergence=checks, reach_checks=self.reach_checks)


@dataclass(frozen=True, eq=False)
class Accuracy(Criterion):
    """Two results agree if the accuracy moves by under 0.005, and under 2 % of the images change class.

    Verification goes no higher than `last_order`. A `classifier` of these optics saves building one.
    """

    optics: Optics
    images: ImageSet
    last_order: int = MAX_ORDER
    classifier: Classifier | None = None

    def assess(self, responses: Sequence[Response]) -> Assessment:
        evaluation = evaluate(responses[0], self.optics, self.images, self.classifier)
        return Assessment(tuple(responses), {"accuracy": evaluation.accuracy}, evaluation)

    def compare(self, before: Assessment, after: Assessment) -> Change:
        changed = float(np.mean(before.detail.predictions != after.detail.predictions))
        moved = abs(after.detail.accuracy - before.detail.accuracy)
        return Change(changed, moved < ACCURACY_STEP and changed < CHANGED_SHARE)

    def not_converged(self, found: Verification) -> str:
        return (
            f"The accuracy has NOT converged by order {found.order}, so {found.last.detail.accuracy:.4f} is "
            "not verified. Design with a lower permittivity, a smaller size or more blur."
        )

    def gap(self, trained: Assessment, found: Verification) -> str | None:
        seen, true = trained.detail.accuracy, found.last.detail.accuracy
        if abs(seen - true) <= LARGEST_GAP:
            return None
        return (
            f"THE TRAINED ACCURACY IS NOT TRUE: training reached {seen:.3f}, but at a converged order the "
            f"particle gives {true:.3f}. Quote only the second. To close the gap, use the robust recipe "
            "with a higher n_max, more jitter or blur, or a lower permittivity."
        )

    def verify(self, subject: Subject, first_orders: Sequence[int] | None = None) -> VerifiedAccuracy:
        """On a substrate, the result must also hold with a fifth more reach and a fifth more orders.

        If it does not, the response keeps those orders, and is checked once more.
        """
        (shape,) = subject.shapes.values()
        outer = outer_order(shape.ka)
        found, doubt = self._verify(subject, first_orders[0] if first_orders else None, outer)
        if doubt and found.order > outer:
            notice("Verifying: the substrate needs more orders of T.")
            found, doubt = self._verify(subject, found.checks[-2:][0].orders[0], ceil(REACH_GROWTH * outer))
        for message in filter(None, ("" if found.converged else self.not_converged(found), doubt)):
            warnings.warn(message, MielabWarning, stacklevel=2)
        return replace(found, converged=found.converged and not doubt)

    def _verify(self, subject: Subject, first: int | None, outer: int) -> tuple[VerifiedAccuracy, str]:
        """With the response cut to `outer`. The text says how the substrate's integral fails, if it does."""
        (shape,) = subject.shapes.values()
        # Waves that reach further along the substrate need higher orders of T to answer them.
        kept_order = ceil(outer * (1 if self.optics.substrate is None else REACH_GROWTH))
        limit = min(self.last_order, subject.solver.highest_order(shape, kept_order, subject.device))
        classifier = Classifier(self.optics, min(outer, limit)).to(subject.device)
        criterion = replace(self, classifier=classifier)
        ladder = [(order,) for order in rising_orders(first_order(shape, limit, first), limit)]
        found = criterion.refine(subject, ladder, lambda order: min(order, kept_order))
        is_exact = subject.solver.has_exact_substrate and self.optics.detectors.zone != "chip"
        reach_checks, doubt = ((), "") if is_exact else criterion._check_reach(found.last, classifier)
        cut = found.last.responses[0].resized(min(found.order, classifier.n_max))
        last = replace(found.last, responses=subject.to_store([cut], [found.order]))
        checked = VerifiedAccuracy(
            last, None, found.checks, found.converged, classifier, self.optics, reach_checks
        )
        return checked, doubt

    def _check_reach(self, usual: Assessment, classifier: Classifier) -> tuple[tuple[ReachCheck, ...], str]:
        substrate, (response,) = self.optics.substrate, usual.responses
        if substrate is None or response.substrate is not None:
            return (), ""
        chosen = substrate if substrate.reach else response.resized(classifier.n_max).on(substrate).substrate
        assert chosen is not None and chosen.reach is not None
        reach, wider = chosen.reach, REACH_GROWTH * chosen.reach
        criterion, substrate = self, replace(substrate, reach=wider)
        if self.optics.detectors.zone == "chip":
            # A chip receives the waves beyond the reach too, which no far detector does.
            criterion = replace(self, optics=replace(self.optics, substrate=substrate), classifier=None)
        further = criterion.assess([response.on(substrate)])
        first, second = usual.detail.accuracy, further.detail.accuracy
        change = self.compare(usual, further)
        doubt = (
            f"The accuracy has NOT converged in the substrate's integral: it is {first:.4f} at the reach "
            f"{reach:.2f} and {second:.4f} at {wider:.2f}, and {change.size:.1%} of the classes change. Give "
            "the particle a narrower or a taller pedestal."
        )
        checks = ReachCheck(reach, first), ReachCheck(wider, second, change.size)
        return checks, "" if change.is_small else doubt
