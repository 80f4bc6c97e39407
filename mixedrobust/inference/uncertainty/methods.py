"""The methods of inference by name, and which of them a fit gets."""

from typing import Any

from mixedrobust.arguments import check_choice
from mixedrobust.errors import ModelError
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.parts import fetch
from mixedrobust.inference.uncertainty.blend import Blend
from mixedrobust.inference.uncertainty.choice import Clustering, Inference, clustering_of, read_clustering
from mixedrobust.inference.uncertainty.interface import Uncertainty
from mixedrobust.inference.uncertainty.jackknife import Jackknife
from mixedrobust.inference.uncertainty.kenward_roger import KenwardRoger
from mixedrobust.inference.uncertainty.model_based import Satterthwaite, Wald
from mixedrobust.inference.uncertainty.sandwich import ClusterRobust
from mixedrobust.model import Model

METHODS: dict[str, type[Uncertainty]] = {
    method.name: method for method in (Blend, Wald, Satterthwaite, KenwardRoger, ClusterRobust, Jackknife)
}
INFERENCES = ("auto", *METHODS)
INFERENCE_OPTIONS = ("inference", "cluster")


def method_for(model: Model, inference: Inference) -> type[Uncertainty]:
    if inference.method != "auto":
        return METHODS[inference.method]
    if inference.clustering is not None:
        return ClusterRobust
    if model.common_effect:
        return Wald
    return Satterthwaite if model.integrator.gaussian else Blend


def uncertainty_of(fit: Fit) -> Uncertainty:
    """The fit's method of inference, made once. It computes nothing until it is asked."""
    return fit.derived(_uncertainty)


def _uncertainty(fit: Fit) -> Uncertainty:
    # A likelihood without a maximum has no curvature, and so no errors by any method.
    method = Wald if fit.all_undetermined else method_for(fit.model, fit.inference)
    return method(fit if method.from_sums else fetch(fit))


def read_inference(model: Model, data: Any, inference: str = "auto", cluster: str | None = None) -> Inference:
    """The choice that a user's arguments make. `check_inference` says whether it suits a family."""
    check_choice("inference", inference, INFERENCES)
    return Inference(inference, None if cluster is None else read_clustering(model, cluster, data))


def check_inference(model: Model, inference: Inference) -> Inference:
    method = method_for(model, inference)
    if (refusal := method.refusal(model)) is not None:
        raise ModelError(f"{refusal} Without inference=, the fit gets a method that suits it.")
    if method.clustered:
        clustering_of(model, inference.clustering)
    elif inference.clustering is not None:
        takers = " and ".join(f'"{name}"' for name, each in METHODS.items() if each.clustered)
        raise ModelError(f'inference="{method.name}" takes no cluster; only {takers} do.')
    return inference


def changed_inference(old: Fit, model: Model, data: Any, changes: dict[str, Any]) -> Inference:
    """The choice for a model made from `old`'s. What `changes` does not set lasts while it applies."""
    method, kept = old.inference.method, old.inference.clustering
    if "inference" in changes:
        check_choice("inference", method := changes["inference"], INFERENCES)
    elif method != "auto":
        needs_clusters = changes.get("cluster") is not None and not METHODS[method].clustered
        method = "auto" if needs_clusters or METHODS[method].refusal(model) else method
    clustering: Clustering | None = None
    if "cluster" in changes:
        clustering = read_inference(model, data, method, changes["cluster"]).clustering
    elif kept is not None and (
        METHODS[method].clustered if method in METHODS else "inference" not in changes
    ):
        same_rows = data is None and model.holds("design") and model.outline.nobs == len(kept.codes)
        clustering = kept if same_rows else read_clustering(model, kept.name, data)
    return check_inference(model, Inference(method, clustering))
